"""Fundamental diagrams: the flow f(u) at each density u, in the law u_t + f(u)_x = 0."""

from lwr_gym.flux.base import Flux
from lwr_gym.flux.models import Greenberg, Greenshields, Newell, Polynomial, Triangular
from lwr_gym.flux.sampled import from_function

__all__ = [
    "Flux",
    "Greenberg",
    "Greenshields",
    "Newell",
    "Polynomial",
    "Triangular",
    "from_function",
]
