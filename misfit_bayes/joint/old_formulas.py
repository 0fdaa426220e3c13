"""The migration of formulas from format 3, whose fits were made with pandas' arithmetic of True and False."""

import ast

from misfit_bayes.data.formula import Formula


def _is_truth(node: ast.expr) -> bool:
    match node:
        case ast.Compare() | ast.BoolOp() | ast.UnaryOp(ast.Not()):
            return True
        case ast.BinOp(left, ast.Mult(), right):
            return _is_truth(left) and _is_truth(right)
        case ast.Call(function, arguments) if ast.unparse(function).endswith(("I", "abs", "imum")):
            return all(map(_is_truth, arguments))
    return False


class _AsFitted(ast.NodeTransformer):
    """Of comparisons, + meant "or" and - meant "not". A third argument of minimum or maximum was ignored."""

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        self.generic_visit(node)
        is_or = isinstance(node.op, ast.Add) and _is_truth(node.left) and _is_truth(node.right)
        return ast.BoolOp(ast.Or(), [node.left, node.right]) if is_or else node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        self.generic_visit(node)
        return (
            ast.UnaryOp(ast.Not(), node.operand) if isinstance(node.op, ast.USub) and _is_truth(node.operand) else node
        )

    def visit_Call(self, node: ast.Call) -> ast.expr:
        self.generic_visit(node)
        if ast.unparse(node.func).endswith("imum"):
            node.args = node.args[:2]
        return node


def meanings_in_format_3(text: str) -> dict[str, str]:
    """`Formula.meanings`, so that new subjects are coded as the fitted ones were."""
    factors = (name for name in Formula(text).terms.factors if "(" in name or " " in name)
    meant = {name: ast.unparse(_AsFitted().visit(ast.parse(name, mode="eval"))) for name in factors}
    return {name: meaning for name, meaning in meant.items() if meaning != name}
