import json
import time
from functools import partial

import boto3
import pytest
import xarray
from moto.server import ThreadedMotoServer
from s3fs import S3FileSystem
from support.studies import assert_same_replicates, small

import simstudy
from simstudy.store.layout import LOCK
from simstudy.store.location import open_files
from simstudy.store.lock import LEASE_SECONDS
from simstudy.store.writer import StoreWriter

pytestmark = pytest.mark.thorough


@pytest.fixture(scope="module")
def bucket():
    server = ThreadedMotoServer(ip_address="127.0.0.1", port=0, verbose=False)
    server.start()
    environment = {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{server.get_host_and_port()[1]}",
        "AWS_ACCESS_KEY_ID": "test",
        "AWS_SECRET_ACCESS_KEY": "test",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "no_proxy": "127.0.0.1",
    }
    with pytest.MonkeyPatch.context() as patch:
        for name, value in environment.items():
            patch.setenv(name, value)
        S3FileSystem.clear_instance_cache()
        boto3.client("s3").create_bucket(Bucket="studies")
        yield "s3://studies"
    server.stop()


def test_a_study_runs_resumes_and_opens_at_a_url(bucket):
    url = f"{bucket}/study.zarr"
    simstudy.run(small(), url, replicates=15)
    simstudy.run(small(), url)
    local = simstudy.run(small())
    assert_same_replicates(local, simstudy.open(url))
    xarray.testing.assert_equal(xarray.open_zarr(url).bias, local.summary.bias)


def test_a_live_lease_blocks_and_a_lapsed_one_does_not(bucket):
    url = f"{bucket}/leased.zarr"
    with StoreWriter(url), pytest.raises(simstudy.StoreError, match="another run"):
        simstudy.run(small(), url)
    lapsed = {"host": "elsewhere", "process": 1, "renewed": time.time() - LEASE_SECONDS - 1}
    open_files(url).write(LOCK, json.dumps(lapsed).encode())
    with StoreWriter(url) as writer:
        assert writer.existing is None


def test_upkeep_at_a_url_with_brackets_touches_no_other_store(bucket):
    ours, theirs = f"{bucket}/run[1].zarr", f"{bucket}/run1.zarr"
    study = small(grid={"n": 30, "rho": 0}, replicates=5)
    run = partial(simstudy.run, study, part="1/1", workers=1)  # A part has no cube to upload.
    for url in ours, theirs:
        run(url)
    open_files(ours).write(shard := "replicates/e1/c/0/0/0", b"")
    assert [each.file for each in simstudy.verify(ours, repair=True).damage] == [shard]
    assert_same_replicates(run(ours, recompute="OLS"), simstudy.open(theirs))
    assert "e0" not in open_files(ours).names("replicates")
    assert simstudy.verify(theirs).ok


def test_an_absent_bucket_or_protocol_is_named(bucket):
    for url in "s3://absent/study.zarr", "nonsense://study.zarr":
        with pytest.raises(simstudy.StoreError, match=url):
            simstudy.run(small(), url)
