"""Fit one model to rows that are spread over several processes.

    torchrun --nproc-per-node 2 --master-addr 127.0.0.1 examples/distributed.py

With GPUs, each process takes one and they talk through NCCL; otherwise through gloo.
"""

import os
from datetime import timedelta

import torch
import torch.distributed as dist

import torch_sdarl as ts


def main():
    cuda = torch.cuda.device_count() >= int(os.environ["LOCAL_WORLD_SIZE"])
    device = torch.device("cuda", int(os.environ["LOCAL_RANK"])) if cuda else torch.device("cpu")
    if cuda:
        torch.cuda.set_device(device)
    # If a rank dies or stalls, the others stop with an error within this time.
    dist.init_process_group("nccl" if cuda else "gloo", timeout=timedelta(seconds=60))
    rank = dist.get_rank()

    # Each rank makes (or reads) only its own rows, and need not have as many as the others.
    generator = torch.Generator().manual_seed(rank)
    X = torch.randn(2000 + 500 * rank, 1000, generator=generator)
    y = torch.bernoulli(torch.sigmoid(2 * X[:, 10] - X[:, 200] + X[:, 777]), generator=generator)

    fit = ts.fit(X, y, loss="logistic", sparsity=3, device=device, process_group=dist.group.WORLD)
    if rank == 0:
        print(fit)
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
