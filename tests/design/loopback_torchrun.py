"""torchrun, with its store listening on 127.0.0.1 alone."""

import socket
import sys

from torch.distributed import TCPStore, run
from torch.distributed.elastic.rendezvous import static_tcp_rendezvous

if __name__ == "__main__":
    listener = socket.create_server(("127.0.0.1", 0))
    port, descriptor = listener.getsockname()[1], listener.detach()
    static_tcp_rendezvous.TCPStore = lambda *a, **k: TCPStore(
        *a, **k | {"master_listen_fd": descriptor, "use_libuv": False}
    )
    run.main(["--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={port}", *sys.argv[1:]])
