"""Linear models whose rows are in partitions, such as on the workers of a cluster.

A backend supplies `Partitions`, which runs functions where the rows are. All the rest is here.
"""

from compopt.curvature._dispatch import curvature_of
from compopt.partitioned._blocks import Block
from compopt.partitioned._curvature import RemoteCurvature
from compopt.partitioned._planning import plan_remote_epoch
from compopt.partitioned._problem import PartitionedProblem
from compopt.partitioned._rounds import Partitions
from compopt.tuning._tuner import plan_epoch

curvature_of.register(PartitionedProblem, RemoteCurvature)
plan_epoch.register(PartitionedProblem, plan_remote_epoch)

__all__ = ["Block", "PartitionedProblem", "Partitions"]
