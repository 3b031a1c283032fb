"""
Run the rows of one of the paper's tables, and write our figures beside the paper's, with its three-panel figure.

    python reproduction/reproduce.py logistic_regression --seeds 3
    python reproduction/reproduce.py resnet18 --rows adam-eta-0.1 adam-constant-8192
    python reproduction/reproduce.py cnn_mnist --list

Finished rows are skipped and unfinished ones resume. Other flags, such as --dataset_name, go to the training script.
"""

import argparse
import json
import math
import os
import sys
import tempfile
from pathlib import Path

import yaml
from paper_report import write_report
from paper_rows import ORDINARY_RUN, TABLES, Row, result_path, rows_of

from hf_adaptive_batch.run_log import read_run

EXAMPLES = Path(__file__).parents[1] / "examples"
sys.path.append(str(EXAMPLES))
from config_files import read_config  # noqa: E402

CONFIGS = EXAMPLES / "configs"


def config_for(table: str, row: Row, results: Path, seed: int) -> dict:
    config = read_config(CONFIGS / TABLES[table].config.format(optimizer=row.optimizer)) | TABLES[table].overrides
    del config["adaptive_eta"]
    scale = TABLES[table].scale
    if row.rule in ("stock", "default"):
        config = {key: value for key, value in config.items() if not key.startswith("adaptive_")} | ORDINARY_RUN
        # A schedule that never leaves the first batch is the stock run, bit for bit.
        rule = {"per_device_train_batch_size": int(row.value)}
        rule |= {"constant_batch_size": int(row.value)} if row.rule == "stock" else {}
    elif row.rule == "matched":  # a constant batch that takes as many steps as the adaptive row
        adaptive = result_path(results, table, Row(row.optimizer, "eta", row.value), seed)
        if not adaptive.exists():
            raise SystemExit(f"{row.name} needs the result of {adaptive.stem}. Run that row first.")
        rule = {"constant_batch_size": round(json.loads(adaptive.read_text())["batch_size"])}
    elif row.rule == "constant":
        rule = {"constant_batch_size": round(row.value / scale)}
    else:
        rule = {f"adaptive_{row.rule}": row.value * math.sqrt(scale)}
    return config | rule | {"optimizer_name": row.optimizer, "seed": seed}


def run_row(config: dict, folder: Path, flags: list[str], result_file: Path) -> None:
    import image_classification  # slow to import, and --list and --report_only do without it

    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "config.yaml")
        path.write_text(yaml.safe_dump(config))
        trainer = image_classification.main([str(path), "--output_dir", str(folder), *flags])
    if trainer.is_world_process_zero():
        result_file.parent.mkdir(parents=True, exist_ok=True)
        result_file.write_text(json.dumps(result_of(folder), separators=(",", ":")) + "\n")
    trainer.accelerator.wait_for_everyone()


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
    parser.add_argument("--list", action="store_true", help="print the names of the rows")
    parser.add_argument("--report_only", action="store_true", help="only rebuild the table and figure")
    args, flags = parser.parse_known_args(argv)

    rows, results = {row.name: row for row in rows_of(args.table)}, args.results_dir or args.output_dir / "results"
    if args.list:
        print("\n".join(rows))
        return
    if unknown := [name for name in args.rows or [] if name not in rows]:
        parser.error(f"{args.table} has no row {unknown[0]}. Its rows are {', '.join(rows)}.")
    for name in [] if args.report_only else args.rows or rows:
        for seed in range(args.first_seed, args.seeds):
            path = result_path(results, args.table, rows[name], seed)
            if path.exists():
                continue
            config = config_for(args.table, rows[name], results, seed)
            run_row(config, args.output_dir / args.table / path.stem, flags, path)
    if os.environ.get("RANK", "0") == "0":
        print(write_report(args.table, results))


if __name__ == "__main__":
    main()
