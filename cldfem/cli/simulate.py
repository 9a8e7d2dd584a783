"""``cldfem simulate``: the crystalliser of a case file, as a probe would record it."""

import argparse
import shlex

from cldfem.cli.flags import model
from cldfem.cli.job import Job
from cldfem.io.scenario import read_scenario
from cldfem.parallel import on_root
from cldfem.runs.simulate import simulate


def run(args: argparse.Namespace, job: Job) -> None:
    """Run the command. Collective."""
    scenario = on_root(job.comm, lambda: read_scenario(args.case))
    job.say(scenario.describe())
    optics = model.optics(args, job.comm)
    job.publish(simulate(scenario, seed=args.seed, optics=optics, **job.keywords(args)), args)
    command = ["cldfem", "observe", args.out / "cld.csv", "--case", args.case]
    command += ["--noise", "gaussian"] if scenario.noise == "gaussian" else []
    command += ["--probe", args.probe] if args.probe else []
    job.say("To recover the PSDs from the CLDs:")
    job.say("  " + shlex.join(map(str, [*command, "--out", args.out / "observed"])))
