"""How a command ends when it cannot finish: one message in the command line's own words, and an exit code."""

import os
import re
import shlex
import sys
import traceback
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import typer

from equiclust._errors import InfeasibleError, TimeLimitError
from equiclust.cli.exits import Exit

_NUMBER = r"([-+.e0-9]+)"


def _bounds_flag(found: re.Match[str]) -> str:
    """Total('kg', max=5) as --total kg:..5. A value that ends in dots is quoted, since a full stop may follow."""
    settings = re.findall(rf"(\w+)=(\([^()]*\)|{_NUMBER})", found[3])
    given = {name: re.sub(r"[() ]", "", value).rstrip(",") for name, value, _ in settings}
    bounds = [f"{given.get('min', '')}..{given.get('max', '')}"] if given.keys() & {"min", "max"} else []
    if "tolerance" in given:
        bounds.append(f"{100 * float(given['tolerance']):.10g}%")
    if "within" in given:
        bounds.append(given["within"])
    values = (f"'{found[2]}:{each}'" if each.endswith(".") else shlex.quote(f"{found[2]}:{each}") for each in bounds)
    return " ".join(f"--{found[1].lower()} {value}" for value in values) or found[0]


# The engine's messages name Python's parameters. These patterns cover what the user did not type, such as advice.
# Each includes some context, so that it does not match the name of a user's column.
_FLAGS: tuple[tuple[str, Any], ...] = (
    (rf"Proportional\({_NUMBER}\)", r"--tolerance \1"),
    (rf"Balance\(ratio={_NUMBER}\)", r"--balance \1"),
    (rf"Diversity\(l={_NUMBER}\)", r"--diversity \1"),
    (rf"Size\(min={_NUMBER}, max={_NUMBER}\)", r"--min-size \1 --max-size \2"),
    (rf"Size\((min|max)={_NUMBER}\)", r"--\1-size \2"),
    (rf"Size\(tolerance={_NUMBER}\)", r"--size-tolerance \1"),
    (r"\b(Total|Mean)\((?:column=)?'([^']*)', ((?:min|max|tolerance|within)=(?:[^()]|\([^()]*\))*)\)", _bounds_flag),
    (r"^Total: (?=tolerance|min|max)", "--total: "),
    (r"^Mean: (?=within|min|max)", "--mean: "),
    (r"^Size: tolerance", "--size-tolerance"),
    (r"^Radius: max", "--radius"),
    (r"^effort\b", "--effort"),
    (r"\bn_clusters=.auto.", "-k auto"),
    (r"\bn_clusters=.most.", "-k most"),
    (r"a Size or a Total with a min\b", "--min-size, or --total with a least amount"),
    (r"\bLeaveOut\(\)( for the fewest)?", "--leave-out fewest"),
    (r"\bLeaveOut\(max=(\d+)\)", r"--leave-out \1"),
    (r"and LeaveOut allows (\S+) Raise its max", r"and --leave-out allows \1 Raise it"),
    (r"^(Size|Even|Total) (?=has \d+ parts)", "--parts "),
    (r"^CenterCounts:", "--center-counts:"),
    (r"of site_attributes (has .*) for site (\d+)", lambda found: f"{found[1]} for site number {int(found[2]) + 1}"),
    (r"(?<=' )of attributes (?=has)", ""),
    (r"\b(and |^)Anticlustering (?=has none|cannot)", r"\1--alike "),
    (r", or use FairKMeans or FairKMedoids", ", or use --features in place of --alike"),
    (r"\buse Even\(\)", "use --even"),
    (r"(?<=\d) fixed_centers", " centres in --fixed"),
    (r"\bfixed_centers=?", "--fixed"),
    (r"Raise n_clusters", "Raise -k"),
    (r"Raise effort or time_limit", "Raise --effort or --time-limit"),
    (r"Size or Total with a min or a max", "--min-size, --max-size, --total with a bound"),
    (r"Radius, or OpeningCost", "--radius, or --opening-cost"),
    (r"\bSize\(\)", "no bound on size"),
    (r"^Proportional: tolerance", "--tolerance"),
    (r"^Shares: lower", "--min-share"),
    (r"^Shares: upper", "--max-share"),
    (r"^Balance: ratio", "--balance"),
    (r"^Diversity: l", "--diversity"),
    (r"^Size: min (\S+ is above) max", r"--min-size \1 --max-size"),
    (r"^Size: (min|max)", r"--\1-size"),
    (r"^epsilon\b", "--epsilon"),
    (r"\bn_clusters=", "k = "),
    (r"\(n_samples=(\d+)\)", lambda found: f"({int(found[1]):,})"),
    (r", or leave it as None", ", or leave it out"),
    (r"^coreset_size=", "--coreset-size "),
    (r"\b(or|Use|Try) allow_empty\b", r"\1 --allow-empty"),
    (r"Raise epsilon or time_limit", "Raise --epsilon or --time-limit"),
    (r"Raise time_limit", "Raise --time-limit"),
    (r"^algorithm='guaranteed'", "--algorithm guaranteed"),
    (r"Pass sensitive_features(, one value for each row)?", "Name their columns with --protect"),
    (r"^sensitive_features\b", "--protect"),
    (r"^sample_weight\b", "--weight"),
)


# For each constraint of the running command, from its `repr` to the ways in which the user wrote it.
_AS_TYPED: dict[str, list[str]] = {}
# For each hard rule of the running command, from its `repr` to its name in --soft.
_SOFT_NAMES: dict[str, str] = {}
# The names of the running command's first clusters, which the engine knows by their positions.
_CLUSTER_NAMES: list[str] = []
# How the engine's advice on soft rules starts. It ends a message.
AS_NEAR = " To come as near as possible,"
# No soft rule would help with these refusals.
_ABOUT_CENTRES = re.compile(r"is more than the number of rows|candidates are too few|CenterCounts")
_CLASS_AS_SUBJECT = re.compile(r"\b[A-Z][a-z]+(?= (?:has bounds|pairs|separates|joins|counts every) )")
_ABOUT_ISLANDS = re.compile(r"\bislands?\b.*\bneighbours?\b|\bneighbours\b.*\bislands\b|no path of neighbours")


def quote_as(constraint: str, typed: str) -> None:
    """Have messages say `typed` where the engine gives this `repr` of a constraint."""
    if typed not in _AS_TYPED.setdefault(constraint, []):
        _AS_TYPED[constraint].append(typed)


def name_clusters(names: Iterable[str]) -> None:
    """Have messages use these names where the engine gives a cluster's position."""
    _CLUSTER_NAMES[:] = names


def _cluster_name(found: re.Match[str]) -> str:
    return _CLUSTER_NAMES[int(found[0])] if int(found[0]) < len(_CLUSTER_NAMES) else found[0]


def offer_soft(constraint: str, name: str) -> None:
    """Have a refusal suggest `--soft name` if the constraint with this `repr` is in its way."""
    _SOFT_NAMES[constraint] = name


def _soft_advice(message: str) -> str:
    """Suggest --soft for the rules that a refusal names, in full or by class. If it names none, suggest all."""
    if not _SOFT_NAMES or _ABOUT_CENTRES.search(message):
        return ""
    named = [name for rule, name in _SOFT_NAMES.items() if rule in message]
    named = named or [name for rule, name in _SOFT_NAMES.items() if re.search(rf"\b{rule.split('(')[0]}\b", message)]
    names = list(dict.fromkeys(named or _SOFT_NAMES.values()))
    return f"{AS_NEAR} give --soft {','.join(names) if named or len(names) == 1 else 'all'}."


def in_flags(message: str) -> str:
    """One of the engine's messages, with flags where it names constraints or parameters."""
    message = re.sub(r"(?:(?<= to cluster )|(?<= both cluster )|(?<= and cluster ))\d+", _cluster_name, message)
    for constraint, spellings in sorted(_AS_TYPED.items(), key=lambda entry: -len(entry[0])):  # A Soft comes first.
        message = message.replace(constraint, " or ".join(spellings))
    for pattern, flag in _FLAGS:
        message = re.sub(pattern, flag, message)
    return _CLASS_AS_SUBJECT.sub(_flags_of_class, message)


def _flags_of_class(found: re.Match[str]) -> str:
    typed = [each for constraint, own in _AS_TYPED.items() if constraint.startswith(f"{found[0]}(") for each in own]
    return " or ".join(dict.fromkeys(typed)) or found[0]


def refusal(error: Exception) -> str:
    """Why no clustering was found, with any remedy that only the command line has."""
    cause, _, rules_to_soften = str(error).partition(AS_NEAR)
    message = in_flags(cause)
    if message.startswith("the "):  # A rule that the user did not type is described in words.
        message = "T" + message[1:]
    if _ABOUT_ISLANDS.search(message):
        message += " --bridges nearest joins each island to the nearest row, and --bridges FILE adds your own pairs."
    return message + _soft_advice(rules_to_soften or cause)


def printable(text: object) -> str:
    """Users' text on one line, with no control character that a terminal would obey."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", lambda found: repr(found[0])[1:-1], str(text))


def _stop(message: str, code: Exit) -> typer.Exit:
    print(printable(message), file=sys.stderr)
    return typer.Exit(code)


@contextmanager
def reporting_failures() -> Iterator[None]:
    """Turn whatever goes wrong into a message and an exit code. Only a fault of our own gets a traceback."""
    _AS_TYPED.clear()
    _SOFT_NAMES.clear()
    _CLUSTER_NAMES.clear()
    try:
        yield
    except typer.Exit:
        raise
    except KeyboardInterrupt:
        raise typer.Exit(Exit.INTERRUPTED) from None
    except BrokenPipeError:
        # Python flushes standard output once more as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        raise typer.Exit(Exit.PIPE_CLOSED) from None
    except InfeasibleError as error:
        raise _stop(f"Error: {refusal(error)}", Exit.INFEASIBLE) from None
    except TimeLimitError as error:
        raise _stop(f"Error: {refusal(error)}", Exit.OUT_OF_TIME) from None
    except (ValueError, typer.BadParameter) as error:
        raise _stop(f"Error: {in_flags(str(error))}", Exit.BAD_INPUT) from None
    except OSError as error:
        cause = f"{error.filename}: {error.strerror}." if error.filename else error
        raise _stop(f"Error: {cause}", Exit.BAD_INPUT) from None
    except MemoryError:
        raise _stop("Error: Out of memory. Use fewer rows, features or clusters.", Exit.BAD_INPUT) from None
    except (SystemExit, GeneratorExit):
        raise
    except BaseException as error:  # A panic in Polars or fastexcel is no Exception.
        # A compiled module that is interrupted as it loads raises an error of its own.
        if isinstance(error.__cause__ or error.__context__, KeyboardInterrupt):
            raise typer.Exit(Exit.INTERRUPTED) from None
        traceback.print_exc()
        raise _stop("This is a fault in equiclust. Please report it with the lines above.", Exit.FAULT) from None
