"""Translates the PTX of a Triton kernel to C, so that the very code that a GPU would get runs on the CPU.

The threads of a block take turns: each runs up to its next barrier or shuffle. That is enough for Triton,
whose threads all meet the same ones. Approximate instructions are exact here, and there are no tensor cores.
"""

import hashlib
import os
import re
import subprocess
from pathlib import Path

HEADERS = Path(__file__).parents[1] / "src"
SOURCE = Path(__file__).read_bytes() + (HEADERS / "ptx.h").read_bytes()
TYPE = re.compile(r"[bsuf](8|16|32|64)|pred|bf16(x2)?|f16x2")
SPECIAL = {"%tid.x": "tid", "%ntid.x": "threads", "%laneid": "(tid & 31)", "%warpid": "(tid >> 5)"}
SPECIAL |= {
    f"%{n}.{axis}": f"{c}[{i}]"
    for n, c in (("ctaid", "block"), ("nctaid", "grid"))
    for i, axis in enumerate("xyz")
}
BINARY = {"add": "+", "sub": "-", "mul": "*", "and": "&", "or": "|", "xor": "^"}
COMPARISONS = {
    "eq": "==",
    "ne": "!=",
    "lt": "<",
    "le": "<=",
    "gt": ">",
    "ge": ">=",
    "lo": "<",
    "ls": "<=",
    "hi": ">",
    "hs": ">=",
}
FUNCTIONS = {
    "ex2": "exp2({})",
    "lg2": "log2({})",
    "rsqrt": "1 / sqrt({})",
    "rcp": "1 / {}",
    "neg": "-{}",
    "not": "~{}",
}
FUNCTIONS |= {name: name + "({})" for name in ("sqrt", "sin", "cos", "tanh")}
ROUNDINGS = {"rni": "nearbyint", "rzi": "trunc", "rmi": "floor", "rpi": "ceil"}


def library_of(ptx: str, folder: Path) -> Path:
    library = folder / f"{hashlib.sha256(SOURCE + ptx.encode()).hexdigest()[:24]}.so"
    if not library.exists():
        folder.mkdir(exist_ok=True)
        new = library.with_suffix(f".{os.getpid()}")
        command = [os.getenv("CC", "gcc"), "-w", "-fwrapv", "-shared", "-fPIC", f"-I{HEADERS}"]
        subprocess.run([*command, "-xc", "-", "-lm", "-o", new], input=Kernel(ptx).c().encode(), check=True)
        new.rename(library)
    return library


def bits(kind: str) -> int:
    return 8 if kind == "pred" else 32 if kind.endswith("x2") else int(re.search(r"\d+", kind)[0])


def items(operand: str) -> list[str]:
    """The registers of a vector operand, such as `{%r1, %r2}`."""
    return [item.strip() for item in operand.strip("{} ").split(",")]


class Kernel:
    def __init__(self, ptx: str) -> None:
        ptx = re.sub(r"//.*|^\s*\.(loc|file|pragma)\s.*", "", ptx, flags=re.M)
        self.registers: dict[str, int] = {}
        self.symbols: dict[str, str] = {}
        self.data, self.stops, self.local = [], 0, 8
        for kind, name, values in re.findall(
            r"\.(?:global|const) \.align \d+ \.(\w+) ([\w$]+)\[\d*\] = \{(.*?)\}", ptx, re.S
        ):
            self.data.append(f"static u{bits(kind)} {name}[] = {{{values}, 0}};")
            self.symbols[name] = f"(u64){name}"
        self.symbols |= dict.fromkeys(re.findall(r"\.extern \.shared .* (\w+)\[\]", ptx), "0")
        self.name, parameters, body = re.search(r"\.entry (\w+)\((.*?)\).*?\{(.*)\bret;", ptx, re.S).groups()
        self.body = (
            body + "ret;" + re.split(r"^\}\s*(\.section|\Z)", ptx[ptx.rindex("ret;") + 4 :], flags=re.M)[0]
        )
        self.sizes = []
        for i, (kind, name) in enumerate(re.findall(r"\.param \.(\w+)[^,]*?(\w+_param_\d+)", parameters)):
            self.sizes.append(max(bits(kind) // 8, 1))
            self.symbols[name] = f"(u64)(parameters + {i})"

    def c(self) -> str:
        lines = [line for statement in self.body.split(";") for line in self.statement(statement)]
        head = [
            f"#define REGISTERS {len(self.registers) + 1}",
            f"#define LOCAL {self.local}",
            '#include "ptx.h"',
        ]
        head += [*self.data, f"const int sizes[] = {{{', '.join(map(str, [*self.sizes, 0]))}}};"]
        start = "static int resume(Thread* t, u32 tid) { R* r = t->r; switch (t->stop) { case 0:;"
        return "\n".join([*head, start, *lines, "} return 0; }"])

    def statement(self, text: str):
        while found := re.match(r"\s*(?:[{}]|([\w$]+):(?!:))", text):
            if found[1]:
                yield f"{found[1]}:;"
            text = text[found.end() :]
        text = text.strip()
        if found := re.match(r"\.local .* (\w+)\[(\d+)\]", text):
            self.symbols[found[1]] = f"(u64)(t->local + {self.local})"
            self.local += int(found[2])
        elif found := re.match(r"\.param .* (\w+)$", text):
            self.symbols[found[1]] = f"(u64)&{self.register(found[1])}"
        elif text and not text.startswith("."):
            guard, name, rest = re.match(r"(?:@(\S+)\s+)?([\w.:]+)\s*(.*)", text, re.S).groups()
            operands = [part.strip() for part in re.findall(r"\s*\{.*?\}|[^,]+", rest, re.S)]
            operation, *options = name.split(".")
            code = self.instruction(operation, options, [o for o in options if TYPE.fullmatch(o)], operands)
            yield f"if ({self.get(guard, 'pred')}) {{ {code} }}" if guard else f"{{ {code} }}"

    def register(self, name: str) -> str:
        return f"r[{self.registers.setdefault(name, len(self.registers))}]"

    def get(self, name: str, kind: str) -> str:
        if kind == "bf16":
            return f"from_bf16({self.get(name, 'b16')})"
        if name.startswith("!"):
            return "!" + self.get(name[1:], kind)
        if name in SPECIAL or name in self.symbols:
            value = SPECIAL.get(name) or self.symbols[name]
        elif re.match(r"-?\d", name):
            value = re.sub(r"^0[fFdD]", "0x", name.rstrip("U")) + "ULL"
        else:
            return f"{self.register(name)}.{kind}"
        return (
            f"({value} != 0)"
            if kind == "pred"
            else f"((R){{{value}}}).{kind}"
            if kind[0] == "f"
            else f"({kind})({value})"
        )

    def set(self, name: str, kind: str, value: str) -> str:
        if kind == "bf16":
            kind, value = "b16", f"to_bf16({value})"
        if kind[0] in "sub":  # a narrow value fills a wider register
            return f"{self.register(name)}.s64 = ({kind})({value});"
        return f"{self.register(name)}.{kind} = {value};"

    def address(self, operand: str, options: list[str]) -> str:
        base, _, offset = operand.strip("[] ").partition("+")
        if any(option.startswith("shared") for option in options):
            return f"(shared + (u32)({self.get(base.strip(), 'u32')} + {offset or 0}))"
        return f"((char*){self.get(base.strip(), 'u64')} + {offset or 0})"

    def stop(self) -> str:
        self.stops += 1
        return f"t->stop = {self.stops}; return 1; case {self.stops}:;"

    def exchange(self, value: str) -> str:
        """Shows a value to the warp, after which `lanes` holds those of all its threads."""
        show = f"t->turn ^= 1; shown[t->turn][tid].u64 = {value};"
        return f"{show} {self.stop()} R* lanes = shown[t->turn] + (tid & ~31);"

    def instruction(self, op: str, options: list[str], kinds: list[str], x: list[str]) -> str:
        """The C for `op.options x[0], x[1], ...`. `kinds` are the types among the options."""
        kind = kinds[-1] if kinds else "b32"
        if kind.endswith("x2"):
            raise NotImplementedError(f"{op}.{'.'.join(options)} in {self.name}")
        for family in (self.control, self.memory, self.between_registers):
            if (code := family(op, options, kind, x)) is not None:
                return code
        return self.arithmetic(op, options, kinds, x)

    def control(self, op: str, options: list[str], kind: str, x: list[str]) -> str | None:
        if op in ("ret", "exit"):
            return "return 0;"
        if op == "bra":
            return f"goto {x[0]};"
        if op in ("bar", "barrier"):
            return self.stop()
        if op in ("createpolicy", "fence", "membar"):
            return ""
        if op == "trap":
            return f'failure = "{self.name} trapped"; return 0;'
        if op == "call" and x[0] == "__assertfail":
            return f"failure = (char*){self.register('param0')}.u64; return 0;"
        return None

    def memory(self, op: str, options: list[str], kind: str, x: list[str]) -> str | None:
        get, put, width = self.get, self.set, bits(kind)
        if op in ("ld", "st"):
            place, names = (x[1], items(x[0])) if op == "ld" else (x[0], items(x[1]))
            head = f"{kind}* p = aligned({self.address(place, options)}, {len(names) * width // 8});"
            each = (
                put(n, kind, f"p[{i}]") if op == "ld" else f"p[{i}] = {get(n, kind)};"
                for i, n in enumerate(names)
            )
            return head + "".join(each)
        if op == "ldmatrix":
            row, column = (
                ("((tid & 3) * 2 + {})", "(tid & 31) / 4")
                if "trans" in options
                else ("(tid & 31) / 4", "(tid & 3) * 2 + {}")
            )
            half = f"(u32)((u16*)lanes[{{}} + {row}].u64)[{column}]"
            each = (
                put(n, "b32", f"{half.format(8 * i, 0)} | {half.format(8 * i, 1)} << 16")
                for i, n in enumerate(items(x[0]))
            )
            return self.exchange("(u64)" + self.address(x[1], options)) + "".join(each)
        if op in ("atom", "red"):
            out, place, value, *_ = x if op == "atom" else ["_", *x]
            (how,), b = {*BINARY, "min", "max", "exch"} & {*options}, get(items(value)[0], kind)
            new = (
                f"old {BINARY[how]} {b}"
                if how in BINARY
                else b
                if how == "exch"
                else f"{how.upper()}(old, {b})"
            )
            return f"{kind}* p = (void*){self.address(place, options)}; {kind} old = *p; *p = {new};" + put(
                items(out)[0], kind, "old"
            )
        return None

    def between_registers(self, op: str, options: list[str], kind: str, x: list[str]) -> str | None:
        get, put, width = self.get, self.set, bits(kind)
        if op == "mov" and "{" in x[0]:
            part = width // len(items(x[0]))
            return f"u64 v = {get(x[1], kind)};" + "".join(
                put(n, f"b{part}", f"v >> {i * part}") for i, n in enumerate(items(x[0]))
            )
        if op == "mov" and "{" in x[1]:
            part = width // len(items(x[1]))
            return put(
                x[0],
                kind,
                " | ".join(f"(u64){get(n, f'b{part}')} << {i * part}" for i, n in enumerate(items(x[1]))),
            )
        if op == "shfl":
            mode = next(o for o in options if o in ("up", "down", "bfly", "idx"))
            out, _, inside = x[0].partition("|")
            code = f"int j = lane_{mode}(tid & 31, {get(x[2], 'u32')} & 31, {get(x[3], 'u32')});"
            code += put(out, kind, "lanes[j < 0 ? tid & 31 : j].b32") + (
                put(inside, "pred", "j >= 0") if inside else ""
            )
            return self.exchange(get(x[1], kind)) + code
        if op == "redux":
            how = options[1]
            step = (
                f"v {BINARY[how]} lanes[j].{kind}" if how in BINARY else f"{how.upper()}(v, lanes[j].{kind})"
            )
            return (
                self.exchange(get(x[1], kind))
                + f"{kind} v = lanes[0].{kind}; for (int j = 1; j < 32; ++j) v = {step};"
                + put(x[0], kind, "v")
            )
        return None

    def arithmetic(self, op: str, options: list[str], kinds: list[str], x: list[str]) -> str:
        get, put, kind = self.get, self.set, kinds[-1] if kinds else "b32"
        width, is_float = bits(kind), kind[0] == "f" or kind == "bf16"
        a, b, c = [*(get(name, kind) for name in x[1:]), "", "", ""][:3]
        if op == "setp":
            how = options[0]
            unordered = f"({a} != {a} || {b} != {b})"
            test = {"nan": unordered, "num": f"!{unordered}"}.get(how) or f"({a} {COMPARISONS[how[:2]]} {b})"
            if is_float and how not in ("nan", "num"):
                test = f"({unordered} ? {int(how.endswith('u'))} : {test})"
            return put(
                x[0], "pred", f"{test} {BINARY[options[1]]} {get(x[3], 'pred')}" if len(x) > 3 else test
            )
        if op == "cvt":
            to = kinds[0]
            if to.endswith("x2"):
                return put(x[0], "b32", f"to_{to[:-2]}({a}) << 16 | to_{to[:-2]}({b})")
            value = next((f"{ROUNDINGS[o]}({a})" for o in options if o in ROUNDINGS), a)
            if is_float and to[0] in "su":
                value = f"saturated({value}, {bits(to)}, {int(to[0] == 's')})"
            return put(x[0], to, f"fmin(fmax({value}, 0), 1)" if "sat" in options and to[0] == "f" else value)
        if op in ("addc", "subc", "madc") or "cc" in options:
            carry, plain = self.register("carry") + ".u8", f"(unsigned __int128)(u{width})"
            if op.startswith("mad"):
                a, b = f"((__int128){a} * {b} >> {width * ('hi' in options)})", c
            sign = "-" if op.startswith("sub") else "+"
            carried = carry if op.endswith("c") else 0
            code = f"unsigned __int128 v = {plain}{a} {sign} {plain}{b} {sign} {carried};"
            return code + put(x[0], kind, "v") + f"{carry} = v >> {width} & 1;" * ("cc" in options)
        if op in ("mul", "mad") and not is_float:
            wide = f"({'__int128' if width == 64 and 'hi' in options else kind[0] + '64'}){a} * {b}"
            if "hi" in options:
                wide = f"(unsigned __int128)(__int128){a} * {b} >> {width}"
            kind = kind[0] + str(width * 2) if "wide" in options else kind
            return put(x[0], kind, f"({wide}) + {get(x[3], kind)}" if op == "mad" else wide)
        rounding = next((o for o in options if o in ("rz", "rm", "rp")), None)
        if op in ("fma", "mad"):
            value = f"fma{'f' * (width <= 32)}({a}, {b}, {c})"
        elif op in BINARY:
            value = f"{a} {BINARY[op]} {b}"
        elif op in ("mov", "cvta"):
            value = a
        elif op == "not" and kind == "pred":
            value = f"!{a}"
        elif op in FUNCTIONS:
            value = FUNCTIONS[op].format(a)
        elif op == "selp":
            value = f"{get(x[3], 'pred')} ? {a} : {b}"
        elif op in ("div", "rem"):
            sign = "/" if op == "div" else "%"
            value = f"{a} / {b}" if is_float else f"{b} ? (__int128){a} {sign} {b} : -1"
        elif op == "abs":
            value = f"fabs({a})" if is_float else f"MAX({a}, -{a})"
        elif op in ("min", "max"):
            value = f"f{op}({a}, {b})" if is_float else f"{op.upper()}({a}, {b})"
            value = f"{a} != {a} || {b} != {b} ? NAN : {value}" if "NaN" in options else value
        elif op in ("shl", "shr"):
            value = f"(__int128){a} {'<<' if op == 'shl' else '>>'} MIN({get(x[2], 'u32')}, {width})"
        elif op == "shf":
            by = f"({c} & 31)" if "wrap" in options else f"MIN({c}, 32)"
            value = f"((u64){b} << 32 | {a}) " + (f"<< {by} >> 32" if "l" in options else f">> {by}")
        elif op == "bfe":
            value = f"field({a}, {get(x[2], 'u8')}, {get(x[3], 'u8')}, {int(kind[0] == 's')})"
        elif op == "bfi":
            value = f"inserted({a}, {b}, {get(x[3], 'u8')}, {get(x[4], 'u8')})"
        elif op == "prmt":
            value = f"permuted({a}, {b}, {c})"
        elif op == "copysign":
            value = f"copysign({b}, {a})"
        elif op == "popc":
            value = f"__builtin_popcountll({a})"
        elif op == "clz":
            value = f"{a} ? __builtin_clzll({a}) - {64 - width} : {width}"
        else:
            raise NotImplementedError(f"{op}.{'.'.join(options)} in {self.name}")
        code = put(x[0], kind, f"fmin(fmax({value}, 0), 1)" if "sat" in options and is_float else value)
        mode = {"rz": "FE_TOWARDZERO", "rm": "FE_DOWNWARD", "rp": "FE_UPWARD"}.get(rounding)
        return f"fesetround({mode}); {code} fesetround(FE_TONEAREST);" if mode else code
