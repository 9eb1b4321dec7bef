"""The cluster files call the product correctly. Neither Kubernetes nor Slurm runs here."""

import os
import shlex
import signal
import sys

import yaml

from tests.cluster.support import Site
from tests.support import ROOT
from tncn_dist.cli import build_parser

#: Stands for each program that the Slurm script calls: it notes the call, and as the driver awaits SIGTERM.
STAND_IN = f"""#!{sys.executable}
import os, signal, sys, time
signal.signal(signal.SIGTERM, lambda *_: (time.sleep(0.2), sys.exit(130)))
with open("calls", "a") as calls:
    calls.write(" ".join([os.path.basename(sys.argv[0]), *sys.argv[1:]]) + "\\n")
if "launch/train.py" in sys.argv:
    time.sleep(600)
"""


def test_kuberay_job_asks_for_the_gpus_of_its_cluster():
    job = yaml.safe_load((ROOT / "launch/kuberay-job.yaml").read_text())["spec"]
    args = build_parser().parse_args(shlex.split(job["entrypoint"])[1:])
    head, (group,) = job["rayClusterSpec"]["headGroupSpec"], job["rayClusterSpec"]["workerGroupSpecs"]
    pods = [part["template"]["spec"]["containers"][0] for part in (head, group)]
    assert args.resume and args.gpus == group["replicas"] * int(
        pods[1]["resources"]["limits"]["nvidia.com/gpu"]
    )
    home = yaml.safe_load(job["runtimeEnvYAML"])["env_vars"]["TNCN_HOME"]
    assert [pod["volumeMounts"][0]["mountPath"] for pod in pods] == [home, home]


def test_slurm_script_saves_and_requeues_before_the_time_limit(tmp_path):
    (tmp_path / ".venv/bin").mkdir(parents=True)
    for name in ("python", "ray", "srun", "scontrol"):
        (tmp_path / ".venv/bin" / name).write_text(STAND_IN)
        (tmp_path / ".venv/bin" / name).chmod(0o755)
    calls = tmp_path / "calls"
    calls.touch()
    slurm = {"SLURM_JOB_ID": "7", "SLURM_JOB_NUM_NODES": "3", "SLURM_GPUS_PER_NODE": "a100:4"}
    slurm |= {"SLURM_CPUS_PER_TASK": "16", "SLURMD_NODENAME": "localhost"}
    with Site() as site:
        script = site.start("bash", ROOT / "launch/slurm.sbatch", "--dataset=coin", cwd=tmp_path, **slurm)
        script.until(lambda: len(calls.read_text().splitlines()) == 4, "the driver's start")
        os.kill(script.process.pid, signal.SIGUSR1)
        assert script.finish() == 130, script.output
    last = {name: words for name, *words in map(str.split, calls.read_text().splitlines())}
    args = build_parser().parse_args(["train", *last["python"][1:]])
    assert (args.gpus, args.dataset, args.out, args.resume) == (12, "coin", "runs/slurm-7", True)
    assert "--nodes=2" in last["srun"] and last["scontrol"] == ["requeue", "7"]
