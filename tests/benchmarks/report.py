def heading(text):
    print(f"\n{text}")


def row(label, figure, remark=""):
    print(f"  {label:<42}{figure:>16}   {remark}".rstrip(), flush=True)


def against(value, *, at_most=None, at_least=None):
    met = value <= at_most if at_least is None else value >= at_least
    goal = f"at most {at_most}" if at_least is None else f"at least {at_least}"
    return f"(goal: {goal}, {'met' if met else 'MISSED'})"
