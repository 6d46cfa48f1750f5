"""Solves awkward problems with η > 0, and checks that each converges and that its interval is true."""

import sys
import time
import warnings

import numpy as np

from benchmarks.awkward_problems import Awkward, awkward
from gemuot_torch import ConvergenceWarning, Solution, solve
