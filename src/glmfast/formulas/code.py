"""The Python code of an atom as a syntax tree, and what can be read off it."""

from __future__ import annotations

import ast
from collections.abc import Callable, Collection

from glmfast.caching import cached_property
from glmfast.design.text import quoted
from glmfast.errors import InputError
from glmfast.formulas.parsing import Unquoted

_BITWISE = (ast.BitAnd, ast.BitOr, ast.BitXor, ast.Invert, ast.LShift, ast.RShift, ast.Subscript)
_CONVERSIONS = ("astype", "to_datetime", "to_numeric", "to_timedelta")
_ORDER_METHODS = {"between", "clip", "ge", "gt", "le", "lt"}
_LIBRARIES = ("np", "numpy", "pd", "pandas")


class Code(ast.NodeTransformer):
    """The syntax tree of an atom, with a plain placeholder for each column.

    Attributes
    ----------
    columns
        The placeholder of each column.
    free_names
        The other names, and whether each is called.
    operands
        Those of them that stand where a column could.
    coded
        What stands inside any calls of the `coders`, which only say how a factor is coded.
    """

    def __init__(
        self, text: str, is_column: Callable[[str], bool], coders: Collection[str] = ("C",)
    ) -> None:
        self._unquoted, self._is_column = Unquoted(text), is_column
        self.columns: dict[str, str] = {}
        self.uses: dict[str, int] = {}
        self.free_names: dict[str, bool] = {}
        self.operands: set[str] = set()
        self._in_option = False
        try:
            tree = ast.parse(self._unquoted.text, mode="eval")
            nodes = list(ast.walk(tree))
            self._local = {node.arg for node in nodes if isinstance(node, ast.arg)}
            self._local |= {
                n.id
                for n in nodes
                if isinstance(getattr(n, "ctx", 0), ast.Store) and isinstance(n, ast.Name)
            }
            self.tree = self.visit(tree)
        except (SyntaxError, RecursionError, MemoryError) as error:
            raise InputError(f"{text[:200]!r} cannot be read as an expression: {error}") from None
        for name in filter(is_column, self._local):
            raise InputError(f"{text!r} uses the column name {name!r} for a variable of its own.")
        self.coded = self.tree.body
        while (
            isinstance(call := self.coded, ast.Call) and dotted(call.func) in coders and call.args
        ):
            self.coded = call.args[0]
        is_factor = self.coded is not self.tree.body
        self.needs_integers = is_factor or any(isinstance(node, _BITWISE) for node in nodes)
        by_placeholder = {placeholder: name for name, placeholder in self.columns.items()}
        self.factor_of = by_placeholder.get(dotted(self.coded) or "") if is_factor else None

    def spelled(self, node: ast.AST) -> str:
        text = ast.unparse(node)
        for name, placeholder in self.columns.items():
            text = text.replace(placeholder, quoted(name))
        return text

    def columns_in(self, node: ast.AST) -> list[str]:
        names = {part.id for part in ast.walk(node) if isinstance(part, ast.Name)}
        return [name for name, placeholder in self.columns.items() if placeholder in names]

    def is_only_coded(self, name: str) -> bool:
        """Whether a column goes straight into C(...), and nowhere else."""
        return name == self.factor_of and self.uses[name] == 1

    def is_converted(self, name: str) -> bool:
        """Whether the code itself gives a column a type wherever it uses it."""
        operands = [operand_of(c) for c in calls_in(self.tree) if called_name(c) in _CONVERSIONS]
        return [dotted(node) for node in operands].count(self.columns[name]) == self.uses[name]

    @cached_property
    def attributes(self) -> set[str]:
        return {node.attr for node in ast.walk(self.tree) if isinstance(node, ast.Attribute)}

    @cached_property
    def has_methods(self) -> bool:
        attributes = (node for node in ast.walk(self.tree) if isinstance(node, ast.Attribute))
        return any(dotted(node.value) not in ("np", "contr") for node in attributes)

    @cached_property
    def compares_order(self) -> bool:
        signs = (ast.Lt, ast.LtE, ast.Gt, ast.GtE)
        return bool(self.attributes & _ORDER_METHODS) or any(
            isinstance(node, signs) for node in ast.walk(self.tree)
        )

    def visit_Name(self, node: ast.Name) -> ast.AST:
        if node.id in self._local:
            return node
        if node.id in self._unquoted.names or self._is_column(node.id):
            return self._column(self._unquoted.names.get(node.id, node.id))
        self.free_names.setdefault(node.id, False)
        if not self._in_option:
            self.operands.add(node.id)
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        name = dotted(node)
        if name is not None and self._is_column(name):  # such as Sepal.Length
            return self._column(name)
        if isinstance(node.value, ast.Name) and node.value.id in ("np", "contr"):
            self.free_names.setdefault(node.value.id, False)
            return node
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        match node:
            case ast.Call(ast.Name("Q"), [ast.Constant(str(name))], []):
                return self._column(name)
            case ast.Call(ast.Name(name)) if name not in self._local:
                self.free_names[name] = True
            case _:
                node.func = self.visit(node.func)
        outer, is_factor = self._in_option, dotted(node.func) in ("C", "cut", "lump")
        for position, argument in enumerate(node.args):
            self._in_option = outer or (is_factor and position > 0)
            node.args[position] = self.visit(argument)
        self._in_option = True
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        self._in_option = outer
        return node

    def _column(self, name: str) -> ast.Name:
        self.uses[name] = self.uses.get(name, 0) + 1
        return ast.Name(self.columns.setdefault(name, f"__column{len(self.columns)}__"), ast.Load())


def calls_in(tree: ast.AST) -> list[ast.Call]:
    return [node for node in ast.walk(tree) if isinstance(node, ast.Call)]


def dotted(node: ast.AST | None) -> str | None:
    if isinstance(node, ast.Attribute):
        base = dotted(node.value)
        return base and f"{base}.{node.attr}"
    return node.id if isinstance(node, ast.Name) else None


def called_name(call: ast.Call) -> str | None:
    """Of the function or the method, without what stands before its last dot."""
    return call.func.attr if isinstance(call.func, ast.Attribute) else dotted(call.func)


def is_method(call: ast.Call) -> bool:
    return isinstance(call.func, ast.Attribute) and dotted(call.func.value) not in _LIBRARIES


def arguments_of(call: ast.Call) -> list[ast.expr]:
    """With the object of a method first, so that x.clip(0) reads as np.clip(x, 0) does."""
    owner = [call.func.value] if isinstance(call.func, ast.Attribute) and is_method(call) else []
    return [*owner, *call.args, *(keyword.value for keyword in call.keywords)]


def operand_of(call: ast.Call) -> ast.expr | None:
    return next(iter(arguments_of(call)), None)
