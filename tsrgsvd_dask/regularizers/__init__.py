"""The penalty L. Any dense or sparse matrix serves too; these are faster and need no storage."""

from .base import Regularizer, identity
from .differences import derivative
from .total_variation import total_variation

__all__ = ["Regularizer", "derivative", "identity", "total_variation"]
