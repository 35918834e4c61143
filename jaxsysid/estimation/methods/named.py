"""The built-in methods, by name."""

from jaxsysid._messages import unknown_name
from jaxsysid.estimation.methods.augmented.augmented import Augmented
from jaxsysid.estimation.methods.auto.auto import Auto
from jaxsysid.estimation.methods.bank import Bank
from jaxsysid.estimation.methods.base import Method
from jaxsysid.estimation.methods.gradient import Gradient
from jaxsysid.estimation.methods.smc import SMC
from jaxsysid.filters.filter import Filter

METHODS = {"auto": Auto, "bank": Bank, "gradient": Gradient, "smc": SMC, "augmented": Augmented}


def chosen_method(method: Method | str, filter: Filter | str | None) -> Method:
    if not isinstance(method, Method) and method not in METHODS:
        raise unknown_name("method", method, METHODS)
    search = method if isinstance(method, Method) else METHODS[method]()
    return Auto(may_change_filter=filter is None) if isinstance(search, Auto) else search
