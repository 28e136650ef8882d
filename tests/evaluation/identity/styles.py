"""Ways in which a model is written and edited.

Each style is a script that defines g(R, S). In it, `«old¦new»` marks the edit, and a line
`--- name.py` begins another file of the project. An edit changes g's values nearly everywhere.
"""

import contextlib
import importlib
import os
import re
import sys
from unittest import mock

PRELUDE = """
import abc, argparse, array, collections, configparser, contextlib, copy, ctypes, dataclasses
import datetime, enum, fractions, functools, importlib, io, itertools, json, logging, math
import operator, os, pathlib, random, re, sqlite3, string, sys, threading, types, typing, weakref
import numpy as np, pandas as pd, scipy, torch, torchrel as tr
from scipy import integrate, interpolate, optimize, sparse, spatial, special, stats
"""
K = "«1.0¦0.8»"


def factor(setup, expression):
    """A script in which `expression` multiplies the resistance."""
    return f"{setup}\ndef g(R, S):\n    return float({expression}) * R - S"


# The fingerprint reads these in full, so that without the edit a resume costs no run.
TRANSPARENT = {
    "constant": f"g = lambda R, S: {K} * R - S",
    "operator": "g = lambda R, S: R «-¦+» S",
    "swapped keywords": "W = lambda b, h: b * h**2\ng = lambda R, S: W(«b=R, h=S¦h=R, b=S») - 1e6",
    "swapped parameters": "def W(«b, h¦h, b»): return b * h**2\ng = lambda R, S: W(R, S) - 1e6",
    "inner parameters": "def g(R, S):\n def W(«b, h¦h, b»): return b * h**2\n return W(R, S) - 1e6",
    "inner lambda": "g = lambda R, S: (lambda «a, b¦b, a»: a - b)(R, S)",
    "global": factor(f"k = {K}", "k"),
    "type of a number": factor("n = «1¦1.0»", "np.array(1.5, dtype=type(n))"),
    "closure": f"g = (lambda k: lambda R, S: k * R - S)({K})",
    "default": f"def g(R, S, k={K}): return k * R - S",
    "keyword default": f"def g(R, S, *, k={K}): return k * R - S",
    "recursive helper": factor(f"def h(n): return {K} if n < 1 else h(n - 1)", "h(3)"),
    "generator": factor(f"def parts():\n yield 0.0\n yield {K}", "sum(k for k in parts())"),
    "set of words": factor("ductile = {'a', 'b', «'c'¦'d'»}", "1 + ('c' in ductile)"),
    "nested dict": factor(f"c = {{'steel': {{'k': [1, {K}]}}}}", "c['steel']['k'][1]"),
    "order of a dict": factor("c = dict(«a=1, b=2¦b=2, a=1»)", "[*c.values()][0]"),
    "list for a tuple": factor("c = «[1, 2]¦(1, 2)»", "1 + isinstance(c, list)"),
    "shared list": factor("a = [1]\nb = «a¦[1]»", "1 + (a is b)"),
    "middle of an array": factor(f"a = np.r_[np.zeros(5000), {K}, np.zeros(5000)]", "a.sum()"),
    "shape of a listed array": factor("a = [np.ones(6).reshape(«2, 3¦3, 2»)]", "len(a[0])"),
    "mask": factor("a = np.ma.array([1, 2], mask=«[0, 1]¦[1, 0]»)", "a.sum()"),
    "record array": factor("a = np.array([(1, 2)], [«('k', 'f8'), ('m', 'f8')¦('m', 'f8'), "
                           "('k', 'f8')»])", "a['k'][0]"),
    "object array": factor(f"a = np.array([{{'k': {K}}}])", "a[0]['k']"),
    "tensor": factor(f"a = torch.tensor({K}, requires_grad=True)", "a.detach()"),
    "network": factor(f"net = torch.nn.Linear(1, 1, bias=False)\nnet.weight.data.fill_({K})",
                      "net(torch.ones(1)).detach()"),
    "sparse matrix": factor(f"A = sparse.csr_matrix([[{K}, 0]])", "(A @ np.ones(2))[0]"),
    "cell of a table": factor(f"t = pd.DataFrame({{'n': ['a'], 'k': [{K}]}})", "t.k[0]"),
    "index of a table": factor("t = pd.DataFrame({'k': [1, 0.8]}, index=list(«'ab'¦'ba'»))",
                               "t.loc['a', 'k']"),
    "attribute of a table": factor(f"t = pd.DataFrame({{'n': [1]}})\nt.gamma = {K}", "t.gamma"),
    "series": factor("t = pd.Series([1, 0.8], index=«[1, 2]¦[2, 1]»)", "t[1]"),
    "frozen distribution": factor("d = stats.norm(«1¦2»)", "d.cdf(1)"),
    "family of SciPy": factor("from scipy.stats import «norm¦logistic» as d", "d.cdf(1)"),
    "special function": factor("from scipy.special import «erf¦erfc» as f", "f(1)"),
    "library function": factor("from math import «sin¦cos» as f", "f(1)"),
    "library under an alias": factor("import «math¦numpy» as xp", "1 + hasattr(xp, 'array')"),
    "kind of interpolation": factor(
        "s = interpolate.interp1d([0, 1, 2], [1, 2, 5], «'linear'¦'nearest'»)", "s(1.2)"),
    "spline": factor(f"s = interpolate.CubicSpline([0, 1, 2], [1, {K}, 5])", "s(1)"),
    "polynomial's domain": factor("p = np.polynomial.Polynomial([1, 1], [0, «1¦2»])", "p(1)"),
    "root finding": factor(f"f = lambda x: x - {K}", "optimize.brentq(f, 0, 2)"),
    "library imported in g": f"def g(R, S):\n from scipy.special import ndtr\n import os.path\n"
                             f" return ndtr({K}) * R - S",
    "namespace": factor(f"c = types.SimpleNamespace(k={K})", "c.k"),
    "parsed arguments": factor(f"args = argparse.Namespace(k={K})", "args.k"),
    "named tuple": factor("C = collections.namedtuple('C', «'k m'¦'m k'»)\nc = C(1, 2)", "c.k"),
    "dataclass": factor(f"@dataclasses.dataclass\nclass C:\n k: float = {K}", "C().k"),
    "default factory": factor("@dataclasses.dataclass(frozen=True, slots=True)\nclass C:\n k: list"
                              f" = dataclasses.field(default_factory=lambda: [{K}])", "C().k[0]"),
    "value of an enum": factor(f"class Grade(enum.Enum):\n A = {K}\nx = Grade.A", "x.value"),
    "method of an enum": factor(f"class Grade(enum.IntEnum):\n A = 1\n def k(s): return {K}\n"
                                "x = Grade.A", "x.k()"),
    "number with a unit": factor("class Q(float): pass\nq = Q(1)\nq.scale = " + K, "q * q.scale"),
    "dict with attributes": factor("class C(dict):\n __getattr__ = dict.get\n" f"c = C(k={K})",
                                   "c.k"),
    "default of a defaultdict": factor(f"c = collections.defaultdict(lambda: {K})", "c.copy()[1]"),
    "chain of settings": factor("c = collections.ChainMap(«{'k': 1}, {'k': 2}¦{'k': 2}, {'k': 1}»)",
                                "c['k']"),
    "deque": factor(f"c = collections.deque([{K}])", "c[0]"),
    "typed array": factor(f"c = array.array('d', [{K}])", "c[0]"),
    "fraction": factor("c = fractions.Fraction(«4¦3», 5)", "c"),
    "date": factor("built = datetime.date(«1990¦2000», 1, 1)", "(2030 - built.year) / 40"),
    "regular expression": factor("p = re.compile(«'a(.)'¦'b(.)'»)", "p.search('a1 b2')[1]"),
    "text template": factor(f"t = string.Template('{K}$e')", "t.substitute(e='e0')"),
    "XML": factor(f"from xml.etree import ElementTree as ET\nt = ET.XML('<a><b k=\"{K}\"/></a>')",
                  "t.find('b').get('k')"),
    "JSON": factor(f"text = '[{K}]'", "json.loads(text)[0]"),
    "name of a file": factor("p = pathlib.Path('mesh_«1¦2».inp')", "p.stem[-1]"),
    "item getter": factor("pick = operator.itemgetter(«0¦1»)", "pick([1, 2])"),
    "method of a dict": factor(f"lookup = {{'k': {K}}}.get", "lookup('k')"),
    "partial": f"g = functools.partial(lambda R, S, k: k * R - S, k={K})",
    "table of functions": factor("laws = {'a': lambda: 1, 'b': lambda: 2}\nlaw = «'a'¦'b'»",
                                 "laws[law]()"),
    "attribute of a function": factor(f"def h(): return h.k\nh.k = {K}", "h()"),
    "argument of a decorator": "def scaled(k):\n def wrap(f):\n  return functools.wraps(f)("
        f"lambda R, S: f(k * R, S))\n return wrap\n@scaled({K})\ndef g(R, S): return R - S",
    "library's decorator": f"@torch.no_grad()\ndef g(R, S): return {K} * R - S",
    "context manager": f"@contextlib.contextmanager\ndef case(): yield {K}\n"
                       "def g(R, S):\n with case() as k: return k * R - S",
    "caught exception": "def g(R, S):\n try: return {}[0]\n"
                        " except «KeyError¦OSError»: return R - S\n except Exception: return R",
    "callable object": "class M:\n def __call__(s, R, S): return s.k * R - S\ng = M()\ng.k = " + K,
    "base class": f"class A:\n k = {K}\nclass B(A):\n def f(s, R, S): return s.k * R - S\n"
                  "g = B().f",
    "order of mixins": factor("class A: k = 1\nclass B: k = 2\nclass C(«A, B¦B, A»): pass", "C.k"),
    "abstract base": factor("class A(abc.ABC):\n @abc.abstractmethod\n def k(s): ...\n"
                            f"class B(A):\n def k(s): return super().k() or {K}", "B().k()"),
    "property": factor(f"class M:\n k = property(lambda s: {K})\nm = M()", "m.k"),
    "static and class methods": factor(f"class M:\n a = staticmethod(lambda: {K})\n"
                                       " b = classmethod(lambda c: c.a())", "M.b()"),
    "patched method": factor("class M:\n def k(s): return 1\nm = M()\n"
                             f"m.k = types.MethodType(lambda s: {K}, m)", "m.k()"),
    "attribute left out of a pickle": factor("class M:\n def __getstate__(s): return {}\n"
                                             f"m = M()\nm.k = {K}", "m.k"),
    "nodes that know each other": factor("a, b = types.SimpleNamespace(), types.SimpleNamespace()\n"
                                         f"a.next, b.next, b.k = b, a, {K}", "a.next.k"),
    "lock and logger": f"lock, log = threading.Lock(), logging.getLogger('m')\ndef g(R, S):\n"
        f" with lock: log.debug('run'); print(end='', file=sys.stderr)\n return {K} * R - S",
    "inputs": factor(f"x = tr.Inputs({{'a': tr.Gumbel(mean={K}, std=0.1)}})",
                     "x.arguments(x.to_physical(torch.ones(1)))['a']"),
    "module of settings": factor("import config", "config.k") + f"\n--- config.py\nk = {K}",
    "module as an attribute": factor("import config\nm = types.SimpleNamespace(c=config)", "m.c.k")
        + f"\n--- config.py\nk = {K}",
    "module read by name": factor("import config", "getattr(config, 'k' + '1')")
        + f"\n--- config.py\nk1 = {K}",
    "module patched by the script": factor(f"import loads\nloads.k = {K}", "loads.f()")
        + "\n--- loads.py\nk = 1\ndef f(): return k",
    "package": factor("import bridge.deck", "bridge.deck.f()") + "\n--- bridge/__init__.py\n"
        "\n--- bridge/deck.py\nfrom .steel import k\ndef f(): return k"
        f"\n--- bridge/steel.py\nk = {K}",
    "module that also plots": factor("import beam", "beam.k") + "\n--- beam.py\nimport os, sys\n"
        f"import matplotlib\nk = {K}\ndef plot(): matplotlib.use('agg')",
    "module with many imports": factor("import beam", "beam.Beam().k") + "\n--- beam.py\n"
        "from numpy import *\nfrom typing import Any, Generic, Optional, TypeVar\n"
        "from dataclasses import dataclass\n"
        "from numpy.typing import NDArray\nfrom scipy.stats import norm\nT = TypeVar('T')\n"
        f"@dataclass\nclass Beam(Generic[T]):\n k: Optional[float] = {K}\n"
        " x: NDArray[float64] | None = None",
    "variable put in a library": factor(f"string.k = {K}", "string.k"),
    "command line": factor(f"sys.argv = ['beam.py', '{K}']", "sys.argv[1]"),
}  # fmt: skip

# The fingerprint cannot vouch for these, or not always, so a resume may run stored points.
OPAQUE = {
    "members that g loads": f"class Bar:\n def __init__(s, k): s.k = k\nbars = [Bar({K})]\n"
        "def g(R, S):\n for bar in bars: bar.force = S\n return bars[0].k * R - bars[0].force",
    "array that g overwrites": f"x = np.array([0, {K}])\n"
                               "def g(R, S):\n x[0] = R\n return x.prod() - S",
    "log beside a setting": f"c = [{K}]\ndef g(R, S):\n c.append(R)\n return c[0] * R - S",
    "built at the first call": f"k = None\ndef build(): return {K}\n"
                               "def g(R, S):\n global k\n k = k or build()\n return k * R - S",
    "cached function": factor(f"@functools.cache\ndef k(): return {K}", "k()"),
    "cached property": factor(f"class M:\n @functools.cached_property\n def k(s): return {K}\n"
                              "m = M()", "m.k"),
    "vectorized function": factor(f"h = np.vectorize(lambda x: {K} * x)", "h(1)"),
    "function as a ufunc": factor(f"h = np.frompyfunc(lambda x: {K} * x, 1, 1)", "h(1)"),
    "single dispatch": factor("@functools.singledispatch\ndef k(x): return 0\n"
                              f"k.register(int, lambda x: {K})", "k(1)"),
    "factorised matrix": factor("from scipy.sparse.linalg import splu\n"
        f"lu = splu(sparse.csc_matrix([[{K}]]))", "lu.solve(np.ones(1))[0]"),
    "TorchScript": factor(f"net = torch.nn.Linear(1, 1, bias=False)\nnet.weight.data.fill_({K})\n"
        "net = torch.jit.trace(net, torch.ones(1))", "net(torch.ones(1)).detach()"),
    "k-d tree": factor(f"tree = spatial.KDTree([[{K}], [5]])", "tree.query([0])[0]"),
    "sparse tensor": factor(f"a = torch.tensor([{K}]).to_sparse()", "a.sum()"),
    "Python wrapper of a compiled object": factor("class Function:\n def __init__(s, k):\n"
        f"  s.this = memoryview(array.array('d', [k]))\nf = Function({K})", "f.this[0]"),
    "subclass of a compiled class": factor("class Model(threading.local): pass\n"
                                           f"m = Model()\nm.k = {K}", "m.k"),
    "foreign memory": factor(f"p = ctypes.pointer(ctypes.c_double({K}))", "p[0]"),
    "database in memory": factor("db = sqlite3.connect(':memory:')\n"
        f"db.execute('create table t as select {K}')",
        "next(db.execute('select * from t'))[0]"),
    "text in memory": factor(f"deck = io.StringIO('{K}')", "deck.getvalue()"),
    "INI file that was read": factor(f"c = configparser.ConfigParser()\nc['a'] = {{'k': '{K}'}}",
                                     "c.getfloat('a', 'k')"),
    "running generator": factor(f"ks = (k for k in itertools.repeat({K}))", "next(ks)"),
    "weak reference": factor(f"class M: k = {K}\nm = M()\nref = weakref.ref(m)", "ref().k"),
    "context variable": factor(f"import contextvars\nk = contextvars.ContextVar('k', default={K})",
                               "k.get()"),
    "registry of subclasses": factor(f"class Load: pass\nclass Snow(Load): k = {K}",
                                     "sum(c.k for c in Load.__subclasses__())"),
    "annotation": factor(f"class M: k: typing.Annotated[float, {K}]",
                         "M.__annotations__['k'].__metadata__[0]"),
    "arguments parsed in g": factor(f"sys.argv = ['beam.py', '{K}']\n"
        "p = argparse.ArgumentParser()\np.add_argument('k')", "p.parse_args().k"),
    "formula as text": factor(f"k = {K}", "eval('k')"),
    "global read by name": factor(f"k_snow = {K}", "globals()['k_' + 'snow']"),
    "query of a table": factor("t = pd.DataFrame({'k': [1, 2]})\nleast = «0¦1»",
                               "t.query('k > @least').k.min()"),
    "environment": factor(f"os.environ['GAMMA'] = '{K}'", "os.environ['GAMMA']"),
    "getenv": factor(f"from os import getenv\nos.environ['GAMMA'] = '{K}'", "getenv('GAMMA')"),
    "module imported in g": "def g(R, S):\n import config\n return config.k * R - S"
        f"\n--- config.py\nk = {K}",
    "module imported by an imported one": "def g(R, S):\n from beam import k\n return k * R - S"
        f"\n--- beam.py\nfrom config import k\n--- config.py\nk = {K}",
    "module imported by a helper": factor("import beam", "beam.k()")
        + f"\n--- beam.py\ndef k():\n import config\n return config.k\n--- config.py\nk = {K}",
    "relative import with a library's name": factor("from bridge import k", "k()")
        + "\n--- bridge/__init__.py\ndef k():\n from .statistics import k\n return k"
        f"\n--- bridge/statistics.py\nk = {K}",
    "module with a library's name": "def g(R, S):\n import wave\n return wave.k * R - S"
        f"\n--- wave.py\nk = {K}",
    "plug-in": factor("", "importlib.import_module('config').k") + f"\n--- config.py\nk = {K}",
    "table of modules": factor("import config", "sys.modules['config'].k")
        + f"\n--- config.py\nk = {K}",
    "setting of another package": factor("import mpmath\nmpmath.mp.dps = «15¦1»",
                                         "mpmath.mpf(7) / 9"),
    "scikit-learn": factor("from sklearn.linear_model import LinearRegression\n"
        f"m = LinearRegression().fit([[0], [1]], [0, {K}])", "m.predict([[1]])[0]"),
    "SymPy": factor(f"import sympy\nx = sympy.Symbol('x')\nf = sympy.lambdify(x, {K} * x)", "f(1)"),
}  # fmt: skip


@contextlib.contextmanager
def project(style, folder, *, edited=False, before="", after=""):
    """Write the files of a style, run its script between two other texts, and give its g."""
    script, *files = re.sub("«(.*?)¦(.*?)»", r"\2" if edited else r"\1", style).split("\n--- ")
    for file in files:
        name, _, text = file.partition("\n")
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    importlib.invalidate_caches()
    with (
        mock.patch.multiple(sys, path=[str(folder), *sys.path], argv=sys.argv),
        mock.patch.dict(os.environ),
        mock.patch("string.k", None, create=True),
    ):
        namespace = {"__name__": "__main__"}
        try:
            exec(f"{PRELUDE}{before}\n{script}\n{after}", namespace)
            yield namespace["g"]
        finally:
            for name, module in list(sys.modules.items()):
                if str(getattr(module, "__dict__", {}).get("__file__")).startswith(str(folder)):
                    del sys.modules[name]
            if "mpmath" in namespace:
                namespace["mpmath"].mp.dps = 15
