# Parameters, gradients and optimizer state sharded over four GPUs.
compute_environment: LOCAL_MACHINE
distributed_type: FSDP
num_processes: 4
num_machines: 1
mixed_precision: "no"
fsdp_config:
  fsdp_version: 2
  fsdp_auto_wrap_policy: TRANSFORMER_BASED_WRAP
  fsdp_reshard_after_forward: true
  fsdp_offload_params: false
  fsdp_cpu_ram_efficient_loading: false
  fsdp_state_dict_type: FULL_STATE_DICT
