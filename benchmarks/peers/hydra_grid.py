"""A Hydra application that squares a number."""

import os

import hydra
from omegaconf import DictConfig


@hydra.main(version_base="1.3")
def square(config: DictConfig) -> None:
    os.write(1, f"={config.x**2}\n".encode())


if __name__ == "__main__":
    square()
