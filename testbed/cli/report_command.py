"""`testbed report`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from testbed.record.errors import BadInput


def command(
    paths: Annotated[list[Path], Argument(metavar="DIR...", help="Result folders, or folders that hold them.")],
    out: Annotated[
        Path | None, Option(metavar="FILE", help="Where the trend page goes. Default: trend.html beside the first run.")
    ] = None,
    ignore_radio: Annotated[bool, Option("--ignore-radio", help="Plot runs whose radio labels differ.")] = False,
) -> None:
    """Rebuild one run's report from its record, or draw the trend of many runs."""
    from testbed.cli.display import print_summary
    from testbed.record.writing import write_whole
    from testbed.results.compare.runs import require_one_radio, result_folders
    from testbed.results.folder import ResultFolder
    from testbed.results.html.trend import trend_html
    from testbed.results.outputs import stored_comparison, write_outputs

    found = {own.resolve(): own for path in paths for own in result_folders(path) or [path]}
    folders = [ResultFolder.open(path) for path in found.values()]
    is_trend = out is not None or [folder.path for folder in folders] != paths[:1]
    page = out or folders[0].path.resolve().parent / "trend.html"
    if is_trend and not ignore_radio:
        require_one_radio((folder.path, folder.info.radio) for folder in folders)
    try:
        if is_trend:
            html = trend_html(folders, page)
            page.parent.mkdir(parents=True, exist_ok=True)
            write_whole(page, html)
            print(f"trend of {len(folders)} runs: {page}")
        else:
            print_summary(write_outputs(folders[0], stored_comparison(folders[0])), folders[0].path)
    except OSError as error:
        raise BadInput(f"cannot write to {page if is_trend else folders[0].path}: {error.strerror}") from None
