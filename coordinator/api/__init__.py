"""Requests and their answers: all that passes between the command line and the engine."""

from coordinator.api.answers import *  # noqa: F403
from coordinator.api.requests import *  # noqa: F403
