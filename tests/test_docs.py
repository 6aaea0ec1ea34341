import doctest
import inspect
import re

import flags_page
import manual
import pytest

import equiclust
import equiclust.report

ROOT = manual.ROOT
PUBLIC = {name: getattr(module, name) for module in (equiclust, equiclust.report) for name in module.__all__}


def cause(message):
    """The words of a refusal's first sentence. Its figures, and the advice that follows, can depend on the clock."""
    return re.sub(r"\d+([,.]\d+)*", "0", " ".join(message.split())).split(". ")[0]


@pytest.mark.parametrize("page", manual.PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_the_examples_run_in_page_order(page, tmp_path):
    for shown in manual.run_page(page, tmp_path):
        assert shown.printed.strip(), "The page shows an output, but the example above it prints nothing."
        if shown.block["title"] == "Error":
            assert cause(shown.printed) == cause(shown.block["text"]), "Run `python tests/manual.py PAGE`."


@pytest.mark.parametrize("name", [name for name, value in PUBLIC.items() if ">>>" in value.__doc__])
def test_the_examples_in_docstrings_hold(name):
    examples = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {}, name, None, None)
    assert not doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(examples).failed


def test_every_public_class_has_an_example():
    assert not [name for name, value in PUBLIC.items() if inspect.isclass(value) and ">>>" not in value.__doc__]


def test_the_reference_lists_exactly_the_public_names():
    listed = re.findall(r"^::: [\w.]+\.(\w+)$", (ROOT / "docs/reference.md").read_text("utf-8"), re.MULTILINE)
    assert sorted(listed) == sorted(PUBLIC)


def test_the_page_of_flags_is_current():
    pytest.importorskip("typer", minversion="0.29", reason="Older versions can lose the help of arguments.")
    assert manual.FLAGS.read_text("utf-8") == flags_page.text(), "Run `python tests/manual.py docs/flags.md`."


def test_each_command_has_all_its_flags_on_that_page():
    sections = dict(section.split("\n", 1) for section in manual.FLAGS.read_text("utf-8").split("\n## "))
    for name, command in flags_page.commands():
        flags = [each.opts[0] for each in command.params if each.param_type_name == "option"]
        assert not [flag for flag in flags if f"`{flag}`" not in sections[name]], name


@pytest.mark.parametrize("name", ["README.md", "docs/index.md", "docs/your-table.md"])
def test_the_first_commands_need_no_unix_shell(name):
    for block in manual.BLOCK.finditer((ROOT / name).read_text("utf-8")):
        if block["language"] == "sh":
            for line in block["text"].splitlines():
                assert re.fullmatch(r"(equiclust|pip) [^\\'#|<>$&;*]+", line)
