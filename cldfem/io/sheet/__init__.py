"""The one reader of users' tables, whatever they hold.

``lines`` opens text or a workbook as a ``Sheet``, which hands out its rows as a ``Table``.
``layout`` finds which way the lengths run, and ``wide`` or ``stacked`` reads the values along
them; ``regular`` is the latter's short cut. ``numerals``, ``labels``, ``weighting``, ``stamps`` and
``clock`` say what cells mean.
"""
