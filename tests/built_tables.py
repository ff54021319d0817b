"""Have PyPSA make each table of components once. That is most of the time of a tiny network.

PyPSA fills a table with its defaults column by column. A test that asks for the same table as an
earlier one gets a copy of what PyPSA made then.
"""

import copy
from functools import wraps

import pypsa
from pypsa.components.components import Components
from pypsa.consistency import check_for_unknown_buses

MOST_ROWS = 100


def reuse_tables():
    """From now on, in this process."""
    Components._get_data_containers = staticmethod(_empty_once(Components._get_data_containers))
    pypsa.Network._import_components_from_df = _added_once(pypsa.Network._import_components_from_df)


def contents(table):
    """As text that tells any two tables apart."""
    labels = [(axis.tolist(), axis.names, axis.dtype) for axis in table.axes]
    kinds = [dtype.name for dtype in table.dtypes]
    return repr((labels, kinds, table.to_numpy(dtype=object).tolist()))


def _empty_once(make):
    made = {}

    def empty(kind):
        if (key := (kind.name, *kind.defaults.index)) not in made:
            made[key] = make(kind)
        return copy.deepcopy(made[key])

    return empty


def _added_once(add):
    made = {}

    @wraps(add)
    def added(n, df, cls_name, overwrite=False):
        c = n.c[cls_name]
        # Anything else changes more than the one table, or holds objects.
        is_plain = (
            cls_name not in ("Shape", "SubNetwork")
            and len(df) + len(c.static) <= MOST_ROWS
            and df.columns.isin(c.defaults.index[c.defaults["static"]]).all()
            and not df.index.isin(c.static.index).any()
        )
        if overwrite or not is_plain:
            return add(n, df, cls_name, overwrite)
        key = cls_name, *c.defaults.index, contents(c.static), contents(df)
        if key in made:
            c.static = made[key].copy()
            check_for_unknown_buses(n, c)
        else:
            add(n, df, cls_name)
            made[key] = c.static.copy()
        return None

    return added
