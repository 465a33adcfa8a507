"""Annotations that give an array's kind and shape, as in `Float[Array, "slots dim"]`. They are for the reader."""

from typing import Annotated as Bool
from typing import Annotated as Float
from typing import Annotated as Int

from jax import Array

__all__ = ["Array", "Bool", "Float", "Int"]
