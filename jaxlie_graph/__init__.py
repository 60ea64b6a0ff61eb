from .groups import *
from .graph import *
from .factors import *
from .linear import *
from .solver import *
