"""A scenario's expressions as LaTeX, with fractions, powers and Greek letters. Nothing is simplified."""

import ast
import re
import unicodedata

_WORD = re.compile(r"[\d.][\d._]*(?:[eE][+-]?\d+)?|[^\W\d]\w*∗?|√")
_SMALL = (
    "alpha beta gamma delta epsilon varepsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma "
    "tau upsilon phi varphi chi psi omega"
)
_GREEK = {*_SMALL.split(), *"Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega".split()}  # noqa: SIM905
_OPERATORS = ("cos", "exp", "log", "max", "min", "sin", "tanh", "sum")
_SUM, _PRODUCT, _POWER, _ATOM = range(4)  # how tightly each binds
_SIGNS = {ast.Add: " + ", ast.Sub: " - ", ast.Mult: r"\,", ast.MatMult: r" \cdot "}
_SPECIAL = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "→": r"$\to$",
    "ô": r"\^o",
    "−": "$-$",
}


def latex_prose(text: str) -> str:
    return "".join("\\" + c if c in "&%$#_{}" else _SPECIAL.get(c, c) for c in text)


def _letters(word: str) -> str:
    if len(word) == 1 and (spelt := unicodedata.name(word, "")).startswith("GREEK"):
        name = spelt.split()[-1].lower().replace("lamda", "lambda")
        name = name.title() if word.isupper() else name
        word = name if name in _GREEK else word
    if word in _GREEK:
        return "\\" + word
    return word if len(word) == 1 or word.isdigit() else rf"\mathrm{{{latex_prose(word)}}}"


def latex_name(word: str) -> str:
    """`beta_1` and `beta1` are both β₁."""
    if word.endswith("∗"):
        return latex_name(word[:-1]) + "^*"
    parts = re.fullmatch(r"([^\W_]+?)(?:_(\w+)|(?<=\D)(\d+))", word)
    return f"{_letters(parts[1])}_{{{_letters(parts[2] or parts[3])}}}" if parts else _letters(word)


def _number(word: str) -> str:
    digits, _, exponent = word.replace("_", "").lower().partition("e")
    return rf"{digits} \times 10^{{{int(exponent)}}}" if exponent else digits.removesuffix(".0")


class _Writer:
    """Python parses a stand-in for each word, so `lambda` can be a name."""

    def __init__(self) -> None:
        self.words: list[str] = []

    def stand_in(self, match: re.Match[str]) -> str:
        self.words.append(match[0])
        return f" w{len(self.words) - 1} "

    def word(self, node: ast.expr) -> str:
        return self.words[int(ast.unparse(node)[1:])]

    def write(self, node: ast.expr, least: int = _SUM) -> str:
        return self.bound(self.spell(node), least)

    @staticmethod
    def bound(written: tuple[str, int], least: int) -> str:
        return written[0] if written[1] >= least else rf"\left({written[0]}\right)"

    def spell(self, node: ast.expr) -> tuple[str, int]:
        match node:
            case ast.UnaryOp():
                return "-" * isinstance(node.op, ast.USub) + self.write(
                    node.operand, _PRODUCT
                ), _SUM
            case ast.BinOp(op=ast.Pow()):
                return f"{self.write(node.left, _ATOM)}^{{{self.write(node.right)}}}", _POWER
            case ast.BinOp():
                return self.chain(node)
            case ast.Call():
                return self.call(self.word(node.func), ", ".join(map(self.write, node.args))), _ATOM
            case ast.Subscript():
                parts = node.slice.elts if isinstance(node.slice, ast.Tuple) else [node.slice]
                return (
                    f"{{{self.write(node.value, _ATOM)}}}_{{{','.join(map(self.word, parts))}}}",
                    _POWER,
                )
        word = self.word(node)
        if word[0] in "0123456789.":
            return _number(word), _PRODUCT if "e" in word.lower() else _ATOM
        return latex_name(word), _POWER if word.endswith("∗") else _ATOM

    def chain(self, node: ast.expr) -> tuple[str, int]:
        """From the left, and without recursion, since a sum may have a thousand terms."""
        spine = []
        while isinstance(node, ast.BinOp) and not isinstance(node.op, ast.Pow):
            spine.append((type(node.op), node.right))
            node = node.left
        left = self.spell(node)
        for sign, right in reversed(spine):
            if sign is ast.Div:
                left = rf"\frac{{{left[0]}}}{{{self.write(right)}}}", _PRODUCT
                continue
            level = _SUM if sign in (ast.Add, ast.Sub) else _PRODUCT
            text = self.write(right, _POWER if sign is ast.MatMult else _PRODUCT)
            between = r" \times " if sign is ast.Mult and text[0] in "0123456789." else _SIGNS[sign]
            # A matrix's product gets brackets within any other, since it does not regroup with those.
            left = self.bound(left, level) + between + text, _SUM if sign is ast.MatMult else level
        return left

    @staticmethod
    def call(name: str, arguments: str) -> str:
        if name in ("sqrt", "√"):
            return rf"\sqrt{{{arguments}}}"
        if name == "abs":
            return rf"\left|{arguments}\right|"
        operator = "\\" + name if name in _OPERATORS else rf"\operatorname{{{name}}}"
        return rf"{operator}\left({arguments}\right)"


def latex(expression: str) -> str:
    """Brackets round the whole of it are kept."""
    writer = _Writer()
    tree = ast.parse(_WORD.sub(writer.stand_in, expression).strip(), mode="eval").body
    return writer.write(tree, _PRODUCT if tree.col_offset else _SUM)
