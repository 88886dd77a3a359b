# Two processes on one CPU machine, for any layout.
compute_environment: LOCAL_MACHINE
# MULTI_CPU would start a single process without MPI. This starts two on gloo; a script must set use_cpu=True.
distributed_type: MULTI_GPU
num_processes: 2
num_machines: 1
main_process_ip: 127.0.0.1
mixed_precision: "no"
