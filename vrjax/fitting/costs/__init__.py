"""The measurements that a fit can use, one file for each kind. Costs add: `MeanAngleCost(table) + WidthCost(table)`."""

from vrjax.fitting.costs.base import Cost, CostSum
from vrjax.fitting.costs.constraint import GaussianConstraint
from vrjax.fitting.costs.profile import ProfileCost
from vrjax.fitting.costs.tables import MeanAngleCost, WidthCost

__all__ = ["Cost", "CostSum", "GaussianConstraint", "MeanAngleCost", "ProfileCost", "WidthCost"]
