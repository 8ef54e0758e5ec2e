"""Run `index` and `check` on a real tree in shards, through nginx, and compare with a plain run."""

import argparse
import json
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from bench import BIN, require, timed

sys.path.append(str(Path(__file__).parents[1] / "support"))
from servers import webdav

SHARDS = 4


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("freebsd", type=Path)
    parser.add_argument("overlays", type=Path)
    parser.add_argument("--target", default="@2023Q3")
    options = parser.parse_args()
    roots = "--freebsd-root", options.freebsd, "--delta-root", options.overlays

    def job(name, *flags):
        """Its bmake runs and its findings, by command, and its INDEX."""
        runs, findings, index = {}, {}, home / f"{name}.INDEX"
        for command in (["index", "--output", index], ["check"]):
            common = *roots, "--target", options.target, "--store", home / name, "--json"
            seconds, text = timed(BIN / "dports", *command, *common, *flags, statuses=(0, 2))
            report = json.loads(text)
            runs[command[0]], findings[command[0]] = (
                report["work"]["bmake_runs"],
                report["diagnostics"],
            )
            print(
                f"{name}: {command[0]}: {runs[command[0]]:,} runs of bmake, {seconds:.0f} s",
                flush=True,
            )
        return runs, findings, index.exists() and index.read_bytes()

    with tempfile.TemporaryDirectory(prefix="dports-bench-") as scratch:
        (home := Path(scratch)).chmod(0o755)
        with webdav(home) as (url, _), ThreadPoolExecutor(SHARDS) as pool:
            remote = "--remote-cache", url, "--remote-timeout", "120"
            jobs = [
                pool.submit(job, f"shard{k}", *remote, "--shard", f"{k}/{SHARDS}")
                for k in range(1, SHARDS + 1)
            ]
            shares = [each.result()[0] for each in jobs]
            last = job("last", *remote)
        require(not any(last[0].values()), "the last run evaluated something")
        plain = job("plain")
    for command, found in plain[1].items():
        require(
            last[1][command] == found,
            f"{command} finds {last[1][command][-3:]}, and not {found[-3:]}",
        )
    differing = sorted(set(last[2].splitlines()) ^ set(plain[2].splitlines()), key=len)
    require(last[2] == plain[2], f"a plain run has another INDEX: {differing[:4]}")
    for command in ("index", "check"):
        most = max(share[command] for share in shares) / sum(share[command] for share in shares)
        print(f"{command}: the largest shard did {most:.1%} of the evaluations")


if __name__ == "__main__":
    main()
