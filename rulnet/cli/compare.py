"""`rulnet compare`."""

from rulnet.cli.arguments import parser
from rulnet.cli.results import FORMATS, check_result_names, write_result
from rulnet.cli.score_text import marked
from rulnet.cli.terminal import print_table, say
from rulnet.evaluation.comparison import models_in, ranked
from rulnet.storage import outputs, table_kinds
from rulnet.storage.writing import check_outputs

_EXAMPLES = """
rulnet compare runs/fleetnet runs/lstm
rulnet compare runs/sweep runs/mine --out comparison.csv --report comparison.html
"""


def main(argv: list[str]) -> None:
    command = parser("compare", "Rank runs on the same cells, paired by cell and averaged over seeds.", _EXAMPLES)
    add = command.add_argument
    add("runs", nargs="+", metavar="RUN", help="the folder of an evaluation, a sweep, or a training with test cells")
    add("--out", metavar="FILE", help=f"write the table as {FORMATS}")
    add("--report", metavar="FILE", help="write the HTML report")
    given = command.parse_intermixed_args(argv)
    check_result_names(given.out)
    check_outputs([(given.out, table_kinds.COMPARISON), (given.report, outputs.REPORT)])

    models = models_in(given.runs)
    ranking = ranked(models)
    is_simulated = any(run.metrics.get("simulated") for runs in models.values() for run in runs)
    if given.out:
        write_result(ranking.table, given.out, table_kinds.COMPARISON)
    if given.report:
        from rulnet.report.comparison_report import write_comparison

        write_comparison(given.report, ranking, models, is_simulated)
    table = ranking.with_failed()
    print_table(table.assign(crps=marked(table["crps"], [True] * len(table))) if ranking.running else table)
    for sentence in filter(
        None, (f"\n{ranking.verdict()}", ranking.caveat(), "The cells are simulated." * is_simulated)
    ):
        say(sentence)
