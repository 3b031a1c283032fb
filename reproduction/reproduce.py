"""
Run the rows of one of the paper's tables, and write our figures beside the paper's, with its three-panel figure.

    python reproduction/reproduce.py logistic_regression --seeds 3
    python reproduction/reproduce.py resnet18 --rows adam-eta-0.1 adam-constant-8192
    python reproduction/reproduce.py cnn_mnist --list

Other flags, such as --dataset_name, go to the training script. A row that has finished with the same settings is
skipped, and an unfinished one resumes. A run with other settings, such as a short trial, is kept apart.
"""

import argparse
import os
import tempfile
from pathlib import Path

import yaml
from paper_report import list_rows, write_report
from paper_rows import TABLES, Row, rows_of
from row_records import SETTINGS_FILE, Records, write_json
from row_settings import Settings, paper_config, settings_of

from hf_adaptive_batch.run_log import read_run


def config_for(table: str, row: Row, results: Path, seed: int, flags: list[str] | None = None) -> Settings:
    config = paper_config(table, row, seed)
    if row.rule == "matched":  # a constant batch that takes as many steps as the adaptive row
        adaptive = Row(row.optimizer, "eta", row.value)
        settings = settings_of(paper_config(table, adaptive, seed), flags or [])
        if (result := Records(results / table, adaptive).result_with(seed, settings)) is None:
            raise SystemExit(f"{row.name} needs the result of {adaptive.name} with the same flags. Run that row first.")
        config["constant_batch_size"] = round(result["batch_size"])
    return config


def run_row(config: Settings, folder: Path, flags: list[str], result_file: Path) -> None:
    import image_classification  # slow to import, and --list and --report_only do without it

    settings = settings_of(config, flags)
    write_json(folder / SETTINGS_FILE, settings)
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "config.yaml")
        path.write_text(yaml.safe_dump(config))
        trainer = image_classification.main([str(path), "--output_dir", str(folder), *flags])
    if trainer.is_world_process_zero():
        write_json(result_file, {"settings": settings} | result_of(folder))
    trainer.accelerator.wait_for_everyone()


def say(text: str) -> None:
    if os.environ.get("RANK", "0") == "0":
        print(text, flush=True)


def run_unless_finished(table: str, row: Row, seed: int, flags: list[str], output: Path, results: Path) -> None:
    config, records = config_for(table, row, results, seed, flags), Records(results / table, row)
    settings = settings_of(config, flags)
    if records.result_with(seed, settings) is not None:
        say(f"{row.name}, seed {seed}, has finished with these settings, so it is skipped.")
        return
    name = records.name_for(seed, settings, output / table)
    if name != records.plain_name(seed):
        say(
            f"{records.plain_name(seed)} was made with other settings, or has no record of them. It is left as it is, "
            f"and this run goes to {output / table / name}."
        )
    run_row(config, output / table / name, flags, results / table / f"{name}.json")


def result_of(folder: Path) -> dict:
    run = read_run(folder)
    curves = {"loss": run.curve("loss"), "accuracy": run.curve("eval_accuracy"), "batch_size": run.curve("batch_size")}
    steps, samples = run.steps[-1], round(run.samples[-1])
    return {
        "steps": steps,
        "samples": samples,
        "batch_size": round(samples / steps, 1),
        "loss": round(curves["loss"][-1][2], 4),
        "accuracy": curves["accuracy"][-1][2],
        "curves": {
            name: [[round(seen), round(value, 4)] for _, seen, value in points] for name, points in curves.items()
        },
    }


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter, allow_abbrev=False
    )
    parser.add_argument("table", choices=TABLES)
    parser.add_argument("--rows", nargs="+", metavar="ROW", help="by default, all")
    parser.add_argument("--seeds", type=int, default=1, help="run the seeds 0 to SEEDS - 1")
    parser.add_argument("--first_seed", type=int, default=0, help="skip the seeds below this one")
    parser.add_argument("--output_dir", type=Path, default=Path("runs"), help="for checkpoints")
    parser.add_argument(
        "--results_dir", type=Path, help="for results, table and figure; by default, OUTPUT_DIR/results"
    )
    parser.add_argument("--list", action="store_true", help="print the rows, with their samples and the paper's hours")
    parser.add_argument("--report_only", action="store_true", help="only rebuild the table and figure")
    args, flags = parser.parse_known_args(argv)

    rows, results = {row.name: row for row in rows_of(args.table)}, args.results_dir or args.output_dir / "results"
    if args.list:
        print(list_rows(args.table))
        return
    if unknown := [name for name in args.rows or [] if name not in rows]:
        parser.error(f"{args.table} has no row {unknown[0]}. Its rows are {', '.join(rows)}.")
    for name in [] if args.report_only else args.rows or rows:
        for seed in range(args.first_seed, args.seeds):
            run_unless_finished(args.table, rows[name], seed, flags, args.output_dir, results)
    if os.environ.get("RANK", "0") == "0":
        print(write_report(args.table, results))


if __name__ == "__main__":
    main()
