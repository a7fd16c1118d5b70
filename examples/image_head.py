"""From a pretrained network to a head that reads a few of its channels for each kind of garment.

    python examples/image_head.py

fashion.py says what to install. Any other network and loader of images can take the place of its two.
"""

import argparse

import fashion
import numpy as np
from torch import nn

import torch_sdarl as ts


def collect(network: nn.Module, layers: list[str], part: str, count: int) -> ts.Activations:
    """Return a row for each image, with each channel's mean over its map."""
    batches, classes = fashion.read_images(part, count)
    return ts.collect_activations(network, batches, layers, y=np.array(fashion.CLASSES)[classes])


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--layers", nargs="+", default=["_blocks.5._bn1", "_blocks.10._bn1"])
    parser.add_argument("--images", type=int, default=4000, help="to train on; a quarter as many are tested")
    parser.add_argument("--sparsity", type=int, default=5, help="channels for each class")
    options = parser.parse_args()
    network = fashion.load_network()
    train = collect(network, options.layers, "train", options.images)
    test = collect(network, options.layers, "t10k", options.images // 4)
    head = ts.fit(train, loss="multinomial", sparsity=options.sparsity, per_output=True, l2=1e-3)
    print(f"{train}\n\n{head}\n\n{head.score(test)}")


if __name__ == "__main__":
    main()
