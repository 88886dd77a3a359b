# Four GPUs, for a recipe with pipeline_stages: 4. Eight processes make two replicas.
compute_environment: LOCAL_MACHINE
distributed_type: MULTI_GPU
num_processes: 4
num_machines: 1
mixed_precision: "no"
