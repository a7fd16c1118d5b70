"""X as a design matrix, encoded by the rows that train."""

from dataclasses import replace

from ..design import Collected, as_design
from ..tables import Encoded, Table, encode
from ..tables.rows import total_row, warn_of_summary
from . import arrays
from .call import Call
from .roles import Roles


class Data:
    """A frame, a table or a matrix as a ``design``.

    Attributes
    ----------
    encoded : Encoded or None
        How a table became the matrix.
    names : list of str or None
    on_host : bool
        Whether the caller's X lies there.
    """

    def __init__(self, call: Call, roles: Roles) -> None:
        X = call.X
        given_names = call.context.feature_names
        with call.ranks.together():
            if call.table is not None:
                X = _encoded(call, call.table, roles)
            elif isinstance(X, Encoded):
                warn_of_summary(X.table, None)
        self.design = call.design or as_design(X, call.context.device, call.ranks)
        self.design.local.excused = ~roles.present
        self.encoded = X if isinstance(X, Encoded) else None
        self.names = X.feature_names if isinstance(X, Collected) else None
        with call.ranks.together():
            if call.table is None and given_names is not None:
                self.names = arrays.as_names(given_names, self.design.n_columns)
        matrix = X.X if isinstance(X, Collected) else X
        self.on_host = getattr(matrix, "is_cpu", True) is True


def _encoded(call: Call, table: Table, roles: Roles) -> Encoded:
    names = call.context.feature_names
    if names is None:
        table = replace(table)
    else:
        table = replace(table, names=arrays.as_names(names, table.width), numbered=False)
    table.leave_out(~roles.present)
    encoded = encode(table, held_out=roles.held_out if roles.held_out.any() else None)
    # A total shows in any of the columns, so a wide table need not be read in full.
    first_columns = range(min(table.width, 200))
    warn_of_summary(table, total_row(table, first_columns))
    return encoded
