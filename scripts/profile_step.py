"""Where a private step's time goes, by PyTorch operator.

python scripts/profile_step.py gpt2:fp32:1024:2:1
"""

import argparse
import tempfile

import torch
from transformers import TrainerCallback

from bench.contenders import CONTENDERS
from bench.workloads import Records, Workload


class SecondStep(TrainerCallback):
    profiler = torch.profiler.profile()

    def on_step_end(self, args, state, control, **kwargs):
        if state.global_step == 1:
            Records.warming_up = False
            self.profiler.start()
        else:
            self.profiler.stop()
            control.should_training_stop = True


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("workload", type=Workload.parse, help=Workload.parse.__doc__)
    parser.add_argument("--contender", default="private")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        CONTENDERS[args.contender](args.workload, folder, SecondStep())
    key = "self_device_time_total" if torch.cuda.is_available() else "self_cpu_time_total"
    times = sorted(((getattr(e, key), e.count, e.key) for e in SecondStep.profiler.key_averages()), reverse=True)
    total = sum(time for time, _, _ in times)
    print(f"{total / 1e6:.2f} s in operators")
    for time, count, name in times[:18]:
        print(f"{time / total:6.1%} {time / 1e6:7.2f} s {count:6} × {name}")


if __name__ == "__main__":
    main()
