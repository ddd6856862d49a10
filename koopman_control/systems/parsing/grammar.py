"""The grammar of an expression in text, read by recursive descent: one method for each rule.

    sum      = product {product}                     each further product starts with + or -
    product  = signed {("*" | "/") signed | power}   a bare power is an implied product: 2 x
    signed   = {"+" | "-"} power
    power    = primary {"^" signed | superscript}
    primary  = number | name | call | "√" power | "(" sum ")" | "|" sum "|" | latex
    call     = function ["^" digits | superscript] ("(" sum {"," sum} ")" | primary {name})
    latex    = frac group group | sqrt ["[" sum "]"] group
    group    = "{" sum "}" | digit | name

Text with no usual reading, such as a/2b, is refused. Text that has one, but may well mean another,
such as u/m l^2, gets the usual one and an entry in `doubts`.

Source for the method: "Parsing", notes of the course CSC 173, University of Rochester.
"""

import re
from collections.abc import Callable
from fractions import Fraction

import sympy as sp

from ...algebra.functions import Abs, Cbrt, operations
from . import limits
from .limits import Refusal
from .names import TEXT_FUNCTIONS, Scope, find_name, spelled_out
from .notation import ARGUMENTS, Signal, plain_arguments
from .tokens import Token, TokenStream

_SIGNS = ("+", "-")
_POWERS = ("^", "superscript")
# Not a number: "x 2" is more likely a slip than a product.
_IMPLIED_FACTORS = ("name", "function", "constant", "(", "√", "frac", "root")
# What may be part of an argument that has no brackets. A function starts a new factor.
_BARE_FACTORS = ("name", "number", "frac", "(")
# These are often taken of a number, so ln 2 x need not be ln(2 x), as sin 2 x is sin(2 x).
_OF_NUMBERS = ("ln", "log", "log10", "sqrt", "cbrt")
# A number that is also a sum, as 4e-2 is 4 e - 2. No one writes the sum as 1e-2 or 4e-02.
_NUMBER_OR_SUM = re.compile(r"(?!1[eE])([\d.]*\d)([eE])([-+])([1-9]\d*)")
# A sign between two terms that has no spaces, and is in no number.
_TIGHT_SIGN = re.compile(r"(?<!\d[eE])(?<=[\w)'])[-+−]\S")
_CLOSERS = {"(": ")", "[": "]", "{": "}", "（": "）", r"\{": r"\}"}
_CONSTANTS = {"pi": sp.pi, "e": sp.E}
_DELAY = re.compile(r"(?:\\left)?\(\s*t\s*[-−]")
_NO_BOUND = ("None", "inf", "Inf")

# From 1e1000 on, the exact value is past `MAX_DIGITS`, and is refused before it is computed.
_MOST_EXPONENT_DIGITS = 3


def _check_exponential(argument: sp.Expr) -> None:
    """Hold exp(k log a) to the limits of a power, since SymPy turns it into a^k."""
    if not argument.has(sp.log):
        return
    for term in sp.Add.make_args(argument):
        coefficient, _ = term.as_coeff_Mul()
        limits.power(sp.S(2), coefficient)  # the least whole base that grows


class TextParser:
    """One reading of one text."""

    def __init__(self, text: str, scope: Scope, *, is_left: bool = False) -> None:
        self._text = text
        self._scope = scope
        self._params = {scope.symbols[name] for name in scope.params}
        self._tokens = TokenStream(text, scope, is_left=is_left)
        self._depth = 0
        self._operations = 0
        self._within_bars = False
        self._within_exponent = False
        self.doubts: list[str] = []

    @property
    def blamed(self) -> Token:
        """The token to point at, after a `Refusal`."""
        return self._tokens.blamed

    def parse(self) -> sp.Expr:
        """Return the whole text as an expression, or raise `Refusal`."""
        expr = self._sum()
        if self._tokens.next.kind != "end":
            raise self._tokens.unexpected()
        return expr

    def _has_signal(self, expr: sp.Expr) -> bool:
        return bool(expr.free_symbols - self._params)

    def _since(self, first: Token) -> str:
        """Return the text from a token to the last one that was read."""
        return self._text[first.start : self._tokens.previous.end]

    def _doubt(self, written: str, reading: str, other: str) -> None:
        self.doubts.append(f"{written} is read as {reading}, not as {other}. Write one of these")

    def _sum(self) -> sp.Expr:
        terms = [self._product()]
        while self._tokens.next.kind in _SIGNS:
            terms.append(self._product())
        return sp.Add(*terms)

    def _product(self) -> sp.Expr:
        first = self._tokens.next
        factors = [self._signed()]
        while True:
            if self._tokens.next.kind == "/":
                factors += self._divisor(factors[-1], self._since(first))
            elif self._tokens.next.kind == "*":
                self._tokens.take()
                factors.append(self._signed())
            elif self._factor_follows():
                factors.append(self._power())
            else:
                return sp.Mul(*factors)
            if len(factors) > limits.MAX_FACTORS:
                raise Refusal(f"a product is past the limit of {limits.MAX_FACTORS} factors")

    def _factor_follows(self) -> bool:
        kind = self._tokens.next.kind
        return kind in _IMPLIED_FACTORS or (kind == "|" and not self._within_bars)

    def _divisor(self, dividend: sp.Expr, above: str) -> list[sp.Expr]:
        """Read the /b of a/b, and the c of a/b c. `above` is the product so far, as written."""
        self._tokens.take()
        start = self._tokens.next
        divisor = self._signed()
        reciprocal = limits.power(divisor, sp.S.NegativeOne)
        if not self._factor_follows():
            return [reciprocal]
        below = self._since(start)
        first = self._tokens.next
        touches_divisor = first.start <= self._tokens.previous.end
        factor = self._power()
        # 8/3x is a fraction times a signal, but 1/2pi and a/2b could mean either.
        follows_fraction = dividend.is_Rational and divisor.is_Rational
        if touches_divisor and not (follows_fraction and self._has_signal(factor)):
            self._tokens.blamed = first
            raise Refusal("a/2b can mean a/(2*b) or (a/2)*b. Add brackets or a *")
        if self._may_be_below(dividend, divisor, factor, start):
            after = self._since(first)
            above = above.lstrip("+-− ")
            self._doubt(
                f"{above}/{below} {after}",
                f"({above}/{below})*{after}",
                f"{above}/({below} {after})",
            )
        return [reciprocal, factor]

    def _may_be_below(
        self, dividend: sp.Expr, divisor: sp.Expr, factor: sp.Expr, start: Token
    ) -> bool:
        """Tell whether the c of a/b c, which was just read, may be meant as part of the divisor.

        People write a coefficient first, and then what it multiplies. So a/b c is in doubt where c
        is one more constant, or where a/b is no coefficient. `start` is the first token of b.
        """
        holds_division = any(power.exp.is_negative for power in factor.atoms(sp.Pow))
        if holds_division or self._tokens.next.kind == "/" or factor.has(sp.Function):
            return False  # a/b c/d, g/l sin(th)
        if start.kind == "(" and self._has_signal(divisor):
            return False  # s/(K + s) c, whose writer brackets a divisor
        # A quantity that the text defines as a number is still written as a name.
        is_numeric = dividend.is_number and divisor.is_number and start.kind != "name"
        if self._within_exponent:  # exp(-E/R T), but not exp(-1/2 x^2)
            return not (is_numeric and divisor.is_Integer)
        if not self._has_signal(factor):  # u/m l, but not 1/2 m
            return not is_numeric
        is_power = factor.is_Pow and factor.exp.is_Integer
        return is_power and self._has_signal(dividend)  # u/m r^2, but not k/m x^3 or q/V c

    def _exponent(self, read: Callable[[], sp.Expr]) -> sp.Expr:
        within_exponent = self._within_exponent
        self._within_exponent = True
        expr = read()
        self._within_exponent = within_exponent
        return expr

    def _signed(self) -> sp.Expr:
        negative = False
        while self._tokens.next.kind in _SIGNS:
            if self._tokens.take().kind == "-":
                negative = not negative
        expr = self._power()
        return -expr if negative else expr

    def _power(self) -> sp.Expr:
        # Every cycle of the grammar passes through this rule, so depth is counted here.
        self._depth += 1
        if self._depth > limits.MAX_DEPTH:
            raise Refusal(f"it is nested past the limit of {limits.MAX_DEPTH} levels. Flatten it")
        first = self._tokens.next
        expr = self._primary()
        while self._tokens.next.kind in _POWERS:
            base = self._since(first)
            token = self._tokens.take()
            start = self._tokens.next
            exponent_has_power = self._tokens.ahead(1).kind == "^"
            exponent = self._exponent(self._signed) if token.kind == "^" else self._number(token)
            if token.kind == "^" and self._may_be_cut_short(expr, exponent):
                written = self._since(start)
                self._doubt_reach(f"{base}^{written}", f"({base}^{written})", f"{base}^({written}")
            if token.text == ".^" and exponent_has_power:
                raise Refusal("a.^b.^c is (a^b)^c in MATLAB, and a^(b^c) elsewhere. Add brackets")
            if expr is sp.E:
                _check_exponential(exponent)
            expr = limits.power(expr, exponent)
        self._depth -= 1
        return expr

    def _may_be_cut_short(self, base: sp.Expr, exponent: sp.Expr) -> bool:
        """Tell whether the exponent just read may be meant to go on, as in e^-k x and x^1/2."""
        following = self._tokens.next.kind
        if self._tokens.previous.kind == ")":
            return False
        if self._has_signal(exponent):  # e^-x/k, but neither e^x/k nor e^-x/(1 + x)
            is_decay = base is sp.E and exponent.could_extract_minus_sign()
            return is_decay and following == "/" and self._tokens.ahead(1).kind != "("
        if base is sp.E:
            return following in ("/", "name", "(")
        return exponent == 1 and self._tokens.previous.kind == "number" and following == "/"

    def _doubt_reach(self, written: str, closed: str, left_open: str) -> None:
        """Note that what follows may be meant to stand within the bracket that is `left_open`."""
        following = self._tokens.upcoming()
        if self._tokens.next.kind in ("*", "/"):
            self._doubt(written + following, closed + following, f"{left_open}{following})")
        else:
            self._doubt(
                f"{written} {following}", f"{closed}*{following}", f"{left_open} {following})"
            )

    def _primary(self) -> sp.Expr:
        kind = self._tokens.next.kind
        if kind == "number":
            token = self._tokens.take()
            self._check_letter(token)
            return self._number(token)
        if kind == "name":
            return self._name(self._tokens.take())
        if kind == "constant" and self._tokens.next.text in _CONSTANTS:
            return _CONSTANTS[self._tokens.take().text]
        if kind == "function":
            return self._call(self._tokens.take())
        if kind == "|":
            return self._between_bars()
        if kind == "frac":
            self._tokens.take()
            return self._group() * limits.power(self._group(), sp.S.NegativeOne)
        if kind == "root":
            return self._root()
        if kind == "(":
            return self._bracketed()
        if kind == "√":
            return self._radical()
        raise self._tokens.unexpected()

    def _listed(self, argument: Callable[[], sp.Expr], *, several: bool) -> list[sp.Expr]:
        """Read what stands in brackets."""
        opener = self._tokens.take()
        within_bars = self._within_bars
        self._within_bars = False
        entries = [argument()]
        while several and self._tokens.next.kind == ",":
            self._tokens.take()
            entries.append(argument())
        if self._tokens.next.text != _CLOSERS[opener.text]:
            raise self._tokens.unexpected()
        self._tokens.take()
        self._within_bars = within_bars
        return entries

    def _bracketed(self) -> sp.Expr:
        [expr] = self._listed(self._sum, several=False)
        return expr

    def _group(self) -> sp.Expr:
        r"""Read an argument of \frac or \sqrt. Without braces it is one digit or name: \frac12."""
        self._tokens.split_digit()
        if self._tokens.next.text != "{" and self._tokens.next.kind not in ("number", "name"):
            self._tokens.take()
            raise Refusal("LaTeX needs braces here, as in \\frac{1}{2} and \\sqrt{x}")
        return self._primary()

    def _between_bars(self) -> sp.Expr:
        self._tokens.take()
        within_bars = self._within_bars
        self._within_bars = True
        expr = self._sum()
        if self._tokens.next.kind != "|":
            raise self._tokens.unexpected()
        self._tokens.take()
        self._within_bars = within_bars
        return Abs(expr)

    def _radical(self) -> sp.Expr:
        """Read √x. It covers one factor, which is in doubt for √g h and √2 g, but not for √2 x."""
        self._tokens.take()
        first = self._tokens.next
        operand = self._power()
        following = self._tokens.next.signal
        is_constant = first.kind != "(" and not self._has_signal(operand)
        is_before_param = following and find_name(following.name, self._scope.params)
        if is_constant and following and (operand.free_symbols or is_before_param):
            written = self._since(first)
            self._doubt_reach(f"√{written}", f"√({written})", f"√({written}")
        return limits.power(operand, sp.S.Half)

    def _root(self) -> sp.Expr:
        self._tokens.take()
        order = self._bracketed() if self._tokens.next.text == "[" else sp.S(2)
        if order == 3:
            return Cbrt(self._group())
        return limits.power(self._group(), limits.power(order, sp.S.NegativeOne))

    def _check_letter(self, number: Token) -> None:
        """Doubt a number such as 4e-2, which was just taken, if its letter may be the plant's e."""
        mantissa, *_ = re.split("[eE]", number.text)
        exponent = number.text.removeprefix(mantissa)
        if exponent[1:].isdecimal() and self._scope.knows(exponent):
            self._doubt(number.text, f"{float(number.text):g}", f"{mantissa}*{exponent}")
        parts = _NUMBER_OR_SUM.fullmatch(number.text)
        if parts is None or not self._scope.knows(parts[2]):
            return
        # The sum is plausible only in LaTeX, or from a writer who leaves out * and spaces.
        touches_factor = self._factor_follows() and self._tokens.next.start == number.end
        is_tight = "*" not in self._text and _TIGHT_SIGN.search(self._text)
        if touches_factor or is_tight or self._scope.is_latex:
            factor = self._tokens.upcoming() if self._factor_follows() else ""
            times = factor and f"*{factor}"
            as_number = f"{mantissa}*10^({exponent[1:]}){times}"
            as_sum = f"{mantissa}*{parts[2]} {parts[3]} {parts[4]}{times}"
            self._doubt(number.text + factor, as_number, as_sum)

    def _number(self, token: Token) -> sp.Expr:
        """Return the exact value of a number: 0.1 is 1/10."""
        mantissa = re.split("[eE]", token.text)[0]
        exponent = token.text.removeprefix(mantissa)  # with its e
        exponent_digits = exponent.lstrip("eE+-0")
        if len(mantissa) > limits.MAX_DIGITS or len(exponent_digits) > _MOST_EXPONENT_DIGITS:
            raise Refusal(f"a number is past the limit of {limits.MAX_DIGITS} digits. Round it")
        if exponent in self._scope.symbols:  # 2e1, in a plant with the state e1
            raise Refusal(f"{token.text} can be a number or {mantissa}*{exponent}. Write it out")
        value = Fraction(token.text)
        return limits.check_number(sp.Rational(value.numerator, value.denominator))

    def _name(self, token: Token) -> sp.Expr:
        """Read a declared name, or else pi or the e of e^x. A plant may thus have its own `pi`."""
        signal = token.signal or Signal(token.text)
        if signal.is_bare and not self._scope.knows(signal.stem):
            if spelled_out(signal.stem) == "pi":
                return sp.pi
            if signal.stem == "e" and self._tokens.next.kind == "^":
                return sp.E
        expr = self._scope.resolve(signal)
        if self._scope.is_timed:
            self._skip_arguments(token, signal, expr)
        self._operations += operations(expr)  # a named quantity may be large
        if self._operations > limits.MAX_OPERATIONS:
            raise Refusal(limits.TOO_MANY_OPERATIONS)
        return expr

    def _skip_arguments(self, token: Token, signal: Signal, expr: sp.Expr) -> None:
        """Pass over the (q) of a quantity M(q). It must not be taken for a factor."""
        scope = self._scope
        if _DELAY.match(self._text, token.end):
            raise Refusal("a delay is not supported in continuous time. For a product, put * in it")
        name = find_name(signal.name, scope.names) or signal.name
        listed = ARGUMENTS.match(self._text, token.end)
        formal = scope.arguments.get(name)
        written = listed and plain_arguments(listed.group())
        if formal and self._tokens.next.kind == "(" and written != formal:
            raise Refusal(f"write {name}{formal} with the same arguments each time")
        if listed is None or signal.step or name in (*scope.states, *scope.inputs):
            return
        self._tokens.take()
        signals = [self._name(self._tokens.take())]
        while self._tokens.take().kind == ",":
            signals.append(self._name(self._tokens.take()))
        if name not in scope.arguments and (name in scope.params or not expr.has(*signals)):
            raise Refusal(
                f"{name}{listed.group()} can be a function or a product. Write {name} alone, or "
                "put * in a product"
            )

    def _bound(self) -> sp.Expr:
        """Read an argument of clip, where None or an infinity stands for no bound."""
        is_signed = self._tokens.next.kind in _SIGNS
        if self._tokens.ahead(is_signed).text not in _NO_BOUND:
            return self._sum()
        self._tokens.skip(1 + is_signed)
        return -sp.oo if self._tokens.next.kind == "," else sp.oo

    def _is_set_apart(self) -> bool:
        r"""Tell whether the next factor is a derivative, or follows LaTeX's \, or \left."""
        following = self._tokens.next
        signal = self._tokens.ahead(following.text == "{").signal  # Wikipedia has {\dot {x}}
        is_derivative = signal is not None and signal.order > 0
        return is_derivative or "\\" in self._text[self._tokens.previous.end : following.start]

    def _bare_product(self, function: str) -> sp.Expr:
        """Read an argument that has no brackets. After a number, it goes on to its first signal."""
        first = self._tokens.next
        argument = self._primary()
        is_multiple = (first.kind == "number" or argument is sp.pi) and function not in _OF_NUMBERS
        has_name = not is_multiple
        while self._tokens.next.kind == "name" and not self._has_signal(argument):
            is_one_word = self._tokens.next.start == first.start  # as LaTeX's kx
            if not (is_one_word or is_multiple) or (has_name and self._is_set_apart()):
                break
            factor = self._primary()
            has_name = has_name or factor is not sp.pi
            argument *= factor
        return argument

    def _bare_argument(self, function: Token) -> sp.Expr:
        """Read the x of sin x or the 2 x of sin 2x, unless what follows could belong to it."""
        first = self._tokens.next
        if first.kind not in (*_BARE_FACTORS, "|"):
            raise Refusal(f"{function.text} needs brackets, as in {function.text}(x)")
        argument = self._bare_product(function.text)
        following = self._tokens.next
        may_belong = following.kind in _BARE_FACTORS and not self._is_set_apart()
        if may_belong or following.kind in (*_POWERS, "/"):
            raise Refusal(f"it is ambiguous how far this {function.text} reaches. Add brackets")
        # An argument seldom ends before its first signal, or just before the time.
        is_unfinished = not self._has_signal(argument) or following.text == "t"
        goes_on = (self._factor_follows() and following.kind != "function") or following.text == "*"
        if is_unfinished and goes_on:
            left_open = f"{self._text[function.start : first.start].strip()}({self._since(first)}"
            self._doubt_reach(self._since(function), f"{left_open})", left_open)
        return argument

    def _call(self, token: Token) -> sp.Expr:
        function = token.text
        build, count = TEXT_FUNCTIONS[function]
        exponent = self._power_of_function(function)
        if self._tokens.next.kind != "(":
            arguments = [self._bare_argument(token)]
        elif function == "exp":
            arguments = [self._exponent(self._bracketed)]
        else:
            argument = self._bound if function == "clip" else self._sum
            arguments = self._listed(argument, several=count != 1)
        if len(arguments) != count if count else len(arguments) < 2:
            raise Refusal(f"{function} takes {count or 'two or more'} arguments")
        for each in arguments:
            limits.check_function_depth(each, depth=1)
        if function == "exp":
            _check_exponential(*arguments)
        return limits.power(limits.check_number(build(*arguments)), exponent)

    def _power_of_function(self, function: str) -> sp.Expr:
        """Read the 2 of sin^2(x), or return 1 if there is none."""
        if self._tokens.next.kind not in _POWERS:
            return sp.S.One
        if self._tokens.next.kind == "^":
            self._tokens.take()
        in_braces = self._tokens.next.text == "{"
        self._tokens.skip(in_braces)
        token = self._tokens.take()
        # sin^-1 may mean the inverse function.
        if not token.text.isdecimal() or (in_braces and self._tokens.take().text != "}"):
            raise Refusal(f"this power of {function} is ambiguous. Write {function}(x)^k")
        return self._number(token)
