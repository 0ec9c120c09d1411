"""torchdecode lm"""

from pathlib import Path
from typing import Annotated

import typer

import torchdecode
from torchdecode.base.errors import ArgumentError, FileError
from torchdecode.base.files.text import read_lines

LM_HELP = "en-us, or a file: ARPA (plain or gzipped), a Sphinx or KenLM binary, or .safetensors from `lm convert`."

app = typer.Typer(help="Build, mix, convert and measure language models.", no_args_is_help=True)


@app.command()
def build(
    text: Annotated[Path, typer.Argument(help="One sentence to a line, plain or gzipped.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="Ends in .arpa, .arpa.gz or .safetensors.")],
    order: Annotated[int, typer.Option(help="The longest n-gram.")] = 3,
    cutoffs: Annotated[str, typer.Option(help="Leave out n-grams up to these counts, by order: 0,1,4.")] = "0",
    vocabulary: Annotated[int | None, typer.Option(help="Keep only so many of the commonest words.")] = None,
    spoken: Annotated[bool, typer.Option("--spoken", help="Take any text, and learn it as it is said.")] = False,
) -> None:
    """Estimate an n-gram with interpolated modified Kneser-Ney smoothing."""
    try:
        counts = [int(count) for count in cutoffs.replace(",", " ").split()]
    except ValueError:
        raise ArgumentError(f"cutoffs must be whole numbers, such as 0,1,4, got {cutoffs!r}") from None
    torchdecode.LanguageModel.build(text, output, order=order, cutoffs=counts, vocabulary=vocabulary, spoken=spoken)


@app.command()
def mix(
    models: Annotated[list[str], typer.Argument(metavar="LM...", help=LM_HELP)],
    output: Annotated[Path, typer.Option("--output", "-o", help="Ends in .arpa, .arpa.gz or .safetensors.")],
    weights: Annotated[str | None, typer.Option(help="One for each LM, such as 0.7,0.3. By default equal.")] = None,
    tune: Annotated[Path | None, typer.Option(help="Sentences to choose the weights on, one to a line.")] = None,
) -> None:
    """Interpolate language models, and print the weight of each."""
    try:
        given = None if weights is None else [float(weight) for weight in weights.replace(",", " ").split()]
    except ValueError:
        raise ArgumentError(f"weights must be numbers, such as 0.7,0.3, got {weights!r}") from None
    _, shares = torchdecode.LanguageModel.mix(models, output, weights=given, tune=tune)
    for name, share in zip(models, shares, strict=True):
        print(f"{share:.4f} {name}")


@app.command()
def convert(
    source: Annotated[str, typer.Argument(metavar="IN", help=LM_HELP)],
    destination: Annotated[
        Path, typer.Argument(metavar="OUT", help="Its ending picks the form: .arpa, .arpa.gz or .safetensors.")
    ],
) -> None:
    """Write a language model as ARPA, or in the memory-mapped form."""
    torchdecode.LanguageModel.load(source).save(destination)


@app.command()
def perplexity(
    lm: Annotated[str, typer.Argument(help=LM_HELP)],
    text: Annotated[Path, typer.Argument(help="One sentence to a line, plain or gzipped.")],
) -> None:
    """Print a text's perplexity. Sentence ends count, and unknown words do not."""
    model = torchdecode.LanguageModel.load(lm)
    try:
        result = model.perplexity(line for _, line in read_lines(text))
    except ArgumentError as error:
        raise FileError(text, str(error)) from None
    print(
        f"perplexity {result.perplexity:.3f} "
        f"({result.sentences} sentences, {result.words} words, {result.unknown_words} of them unknown)"
    )
