"""What GEM-RUOT exchanges between processes: the bytes that a rank hands to all-reduce."""

import os
import sys
import tempfile
import warnings
from functools import partial
from unittest.mock import patch

import torch
import torch.distributed as dist
import torch.multiprocessing

from benchmarks.common import Report, Table, parser
from gemuot_torch import ConvergenceWarning, PointCloud, solve

RANKS = 2
SHORT, LONG = 40, 140  # Iterations. The difference of two runs leaves out what a solve exchanges only once.


def exchanged(cloud: PointCloud, iterations: int) -> torch.Tensor:
    """The bytes that one solve hands to all-reduce, and the number of those calls."""
    sizes, all_reduce = [], dist.all_reduce

    def counted(tensor: torch.Tensor, *arguments: object) -> None:
        sizes.append(tensor.nbytes)
        all_reduce(tensor, *arguments)

    with patch.object(dist, "all_reduce", counted):
        solution = solve(cloud, tau=1.0, rtol=1e-12, max_iter=iterations, group=dist.group.WORLD)
    if solution.iterations != iterations:
        raise RuntimeError(f"the solve stopped after {int(solution.iterations)} of {iterations} iterations")
    return torch.tensor([sum(sizes), len(sizes)], dtype=torch.float64)


def run_rank(rank: int, store: str, device: torch.device, quick: bool) -> None:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", ConvergenceWarning)
    dist.init_process_group("gloo", f"file://{store}", world_size=RANKS, rank=rank)
    note = f"One float32 problem on {RANKS} ranks. Figures are per rank and iteration, certificates included."
    columns = "sources per rank", "target points", "bytes", "bytes per target point", "all-reduce calls"
    table = Table("Exchange between processes", *columns, note=note)
    for n, m in [(20, 50)] if quick else [(500, 1000), (5000, 1000), (5000, 10000)]:
        x = torch.randn(n, 3, generator=torch.Generator().manual_seed(1 + rank))
        y = torch.randn(m, 3, generator=torch.Generator().manual_seed(0))
        run = partial(exchanged, PointCloud(x.to(device), y.to(device)))
        size, calls = ((run(LONG) - run(SHORT)) / (LONG - SHORT)).tolist()
        table.add(n, m, size, size / m, calls)
    if rank == 0:
        Report("distributed", device, quick).add(table)
    dist.destroy_process_group()


def main() -> None:
    flags = parser(__doc__).parse_args()
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    with tempfile.TemporaryDirectory() as folder:
        torch.multiprocessing.spawn(run_rank, (f"{folder}/store", flags.device, flags.quick), RANKS)


if __name__ == "__main__":
    main()
