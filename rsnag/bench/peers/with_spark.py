"""Spark MLlib's logistic regression, on a driver and an executor process for each site.

MLlib cannot be told a target, and its sums come in no fixed order, so a second fit need not repeat
the first. So one fit is followed in its optimiser's log, and cancelled at the target.
"""

import importlib
import math
import os
import re
import sys
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import scipy.sparse as sp

from rsnag.bench.harness import SolvedProblem, kernel
from rsnag.bench.harness.datasets import stored_rows
from rsnag.bench.peers import namespace
from rsnag.bench.peers.shards import MAX_ROUNDS, SITES, PeerResult, ShardFolder
from rsnag_common.errors import RunError

_WARM_UP_ITERATIONS = 5
_LOSS = re.compile(r"Val and Grad Norm: (\S+)")
_JOB = re.compile(r"Job \d+ finished")
_LOGGING = """
rootLogger.level = error
rootLogger.appenderRef.errors.ref = errors
appender.errors.type = Console
appender.errors.name = errors
appender.errors.target = SYSTEM_ERR
appender.progress.type = File
appender.progress.name = progress
appender.progress.fileName = progress.log
logger.optimiser = info, progress
logger.optimiser.name = breeze.optimize
logger.optimiser.additivity = false
logger.jobs = info, progress
logger.jobs.name = org.apache.spark.scheduler.DAGScheduler
logger.jobs.additivity = false
"""
_JVM = "-XX:+UseSerialGC -XX:TieredStopAtLevel=1 -XX:-UsePerfData -Duser.language=en"
"""The optimising compiler would spend more processor time than it saves in fits this short."""
_CLUSTER = {
    "spark.master": f"local-cluster[{SITES},1,1536]",
    "spark.driver.host": "127.0.0.1",
    "spark.driver.memory": "3g",
    "spark.executor.memory": "1536m",
    "spark.executor.extraJavaOptions": _JVM,
    "spark.ui.enabled": "false",
    "spark.ui.showConsoleProgress": "false",
    # One shard for each executor, where it stays.
    "spark.scheduler.minRegisteredResourcesRatio": "1",
    "spark.scheduler.maxRegisteredResourcesWaitingTime": "10min",
    "spark.sql.files.maxPartitionBytes": "1t",
    "spark.sql.files.openCostInBytes": "1t",
    "spark.locality.wait": "1h",
    # A slow machine must cost no bytes.
    "spark.executor.heartbeatInterval": "1h",
    "spark.network.timeout": "10h",
}
_TUNING = {
    "spark.io.compression.codec": "zstd",
    "spark.task.maxDirectResultSize": "120m",
}
"""On duke, the default codec sent 8% more, and Kryo or a higher zstd level changed under 2%."""


def measure(problems: Sequence[ShardFolder], link: str) -> Iterator[PeerResult]:
    namespace.require_isolation()
    spark = _start()
    for shards in problems:
        yield _measure(spark, shards)


def _pyspark(module: str) -> Any:
    return importlib.import_module(f"pyspark.{module}")


def _start() -> Any:
    """Everything that Spark writes goes to the current folder, which is a temporary one."""
    package, home = Path(_pyspark("version").__file__).parent, Path.cwd() / "spark"
    home.mkdir()  # executors keep their files under SPARK_HOME
    for part in ("bin", "jars", "python"):
        (home / part).symlink_to(package / part)
    scala = next(home.glob("jars/spark-core_*.jar")).name.removeprefix("spark-core_").split("-")[0]
    os.environ.update(
        SPARK_LOCAL_IP="127.0.0.1",
        SPARK_HOME=str(home),
        SPARK_SCALA_VERSION=scala,
        SPARK_LOCAL_DIRS=str(Path.cwd()),
        PYSPARK_PYTHON=sys.executable,
    )
    Path("log4j2.properties").write_text(_LOGGING)
    files = "-Dlog4j.configurationFile=log4j2.properties -Djava.io.tmpdir=spark"
    driver = {"spark.driver.extraJavaOptions": f"{_JVM} {files}"}
    builder = _pyspark("sql").SparkSession.builder
    return builder.config(map=_CLUSTER | _TUNING | driver).getOrCreate()


def _load(spark: Any, shards: ShardFolder) -> Any:
    """By way of Parquet, in the layout of MLlib's sparse vectors."""
    files = [str(file.with_suffix(".parquet")) for file in shards.files]
    for stored, file in zip(shards.files, files, strict=True):
        matrix, labels = stored_rows(stored)
        rows = sp.csr_array(matrix, dtype=np.float64).sorted_indices()
        starts = rows.indptr.astype(np.int32)
        fields = {
            "type": pa.array(np.zeros(len(labels), np.int8)),
            "size": pa.array(np.full(len(labels), rows.shape[1], np.int32)),
            "indices": pa.ListArray.from_arrays(starts, rows.indices.astype(np.int32)),
            "values": pa.ListArray.from_arrays(starts, rows.data),
        }
        vectors = pa.StructArray.from_arrays(list(fields.values()), list(fields))
        pq.write_table(pa.table({"label": labels.astype(np.float64), "features": vectors}), file)
    schema = _pyspark("sql.types").StructType().add("label", "double")
    schema = schema.add("features", _pyspark("ml.linalg").VectorUDT())
    return spark.read.schema(schema).parquet(*files).localCheckpoint()


def _estimator(problem: SolvedProblem, iterations: int) -> Any:
    """Without `standardization`, the penalty is ours. MLlib still scales its own variables."""
    return _pyspark("ml.classification").LogisticRegression(
        maxIter=iterations,
        tol=0.0,
        regParam=float(problem.penalties[0]),
        elasticNetParam=float(problem.lasso),
        standardization=False,
    )


def _warm_up(data: Any, problem: SolvedProblem) -> None:
    """Also checks that the loss in the log is that of our problem."""
    model = _estimator(problem, _WARM_UP_ITERATIONS).fit(data)
    ours = problem.loss(np.append(model.coefficients.toArray(), model.intercept))
    logged = _LOSS.findall(Path("progress.log").read_text())
    if not logged or not math.isclose(float(logged[-1]), ours, rel_tol=1e-5):
        raise RunError(f"Spark logged a loss of {logged[-1:]} for a model whose loss is {ours}.")


def _measure(spark: Any, shards: ShardFolder) -> PeerResult:
    problem, data = shards.problem(), _load(spark, shards)
    _warm_up(data, problem)
    (driver,) = kernel.processes("SparkSubmit")
    meter = kernel.Counters(kernel.processes("CoarseGrainedExecutorBackend"), driver)
    estimator, jobs, loss = _estimator(problem, MAX_ROUNDS), 0, math.inf
    with Path("progress.log").open() as log, ThreadPoolExecutor(1) as pool:
        log.seek(0, os.SEEK_END)
        meter.reset()
        fit, line = pool.submit(estimator.fit, data), ""
        while loss > problem.target and jobs < MAX_ROUNDS:
            has_ended = fit.done()
            line += log.readline()
            if line.endswith("\n"):
                jobs += bool(_JOB.search(line))
                loss = float(found[1]) if (found := _LOSS.search(line)) else loss
                line = ""
            elif has_ended:
                fit.result()
                break
            else:
                time.sleep(0.002)
        usage = meter.read()
        while not fit.done():
            spark.sparkContext.cancelAllJobs()
            time.sleep(0.02)
    if len(usage.sent) != SITES or min(usage.sent) < max(usage.sent) / 10:
        raise RunError(f"The executors do not hold a shard each: they sent {usage.sent} bytes.")
    settings = f"Spark {spark.version}: {'OWL-QN' if problem.lasso else 'L-BFGS'}"
    return PeerResult.of(usage, settings, problem.gap(loss), jobs)
