"""The types within a `Summary`, under the name by which programs have imported them."""

from gemdisk.core.summary import Delivery, Figures, OutsideWait, Summary

__all__ = ["Delivery", "Figures", "OutsideWait", "Summary"]
