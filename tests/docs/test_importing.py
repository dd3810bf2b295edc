"""Runs the commands that docs/importing.md gives for public layouts, on small made-up files in each."""

import re
from datetime import datetime
from pathlib import Path

import msgspec
import polars as pl
import pytest

from tests.ingest.importers.commands import run_import, write
from tests.support.docs import examples_in
from tests.support.logged import item_features


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Call with a name to run the documented command that writes `logs/<name>`."""
    monkeypatch.chdir(tmp_path)
    commands = "".join(examples_in("importing.md", "sh")).replace("\\\n", "")
    return lambda name: run_import(re.search(rf"^mirec .* --out logs/{name}$", commands, re.MULTILINE)[0])


def test_amazon_personalize(run):
    write(
        "interactions.csv",
        "USER_ID,ITEM_ID,TIMESTAMP,EVENT_TYPE,EVENT_VALUE,IMPRESSION\n"
        "35,73,1586731606,click,,70|73|95\n"
        "35,73,1586731700,watch,0.75,\n"
        "54,95,1586735164,watch,0.25,95|70\n"
        "35,95,1586735200,click,,70\n",
    )
    write(
        "items.csv",
        "ITEM_ID,GENRES,CREATION_TIMESTAMP\n70,Comedy|Drama,1570003267\n73,Drama,1571730101\n95,Horror,1560515629\n",
    )
    result = run("personalize")
    assert result.actions == [
        {"70": {}, "73": {"click": None, "watch": 0.75}, "95": {}},
        {"95": {"watch": 0.25}, "70": {}},
        {"70": {}, "95": {"click": None}},
    ]
    assert result.summary["channels"] == {"Comedy": 3, "Horror": 3, "Drama": 1}
    assert result.pages[2].history.ids == ["73"]


def test_mind(run):
    write(
        "behaviors.tsv",
        "1\tU80\t11/11/2019 9:05:58 AM\tN4 N3\tN1-0 N2-1\n"
        "2\tU9\t11/12/2019 12:11:30 AM\t\tN3-1 N1-0 N4-0\n"
        "3\tU80\t11/12/2019 6:00:00 PM\tN4 N3\tN1-1 N3-0\n",
    )
    entities = '[{"Label": "Oslo", "Type": "G", "OccurrenceOffsets": [0], "SurfaceForms": ["Oslo"]}]'
    write(
        "news.tsv",
        f'N1\tsports\tgolf\t"Never again, he says\tA bad day.\thttps://example.com/1\t{entities}\t[]\n'
        'N2\tnews\tworld\t"Yes" wins, barely\t\thttps://example.com/2\t[]\t[]\n'
        'N3\tnews\tus\tThe 12" pizza\tIt is "big".\thttps://example.com/3\t[]\t[]\n'
        "N4\ttravel\ttips\tPack light\tOne bag.\thttps://example.com/4\t[]\t[]\n",
    )
    result = run("mind")
    assert result.clicks == ["N1 N2*", "N3* N1 N4", "N1* N3"]
    assert (result.summary["first"], result.summary["last"]) == (
        "2019-11-11T09:05:58Z",
        "2019-11-12T18:00:00Z",
    )
    assert [page.history.ids for page in result.pages] == [["N4", "N3"], [], ["N4", "N3", "N2"]]
    assert result.summary["channels"] == {"sports": 3, "news": 3, "travel": 1}
    titles = [features["title"] for features in item_features(result.pages[0]).values()]
    assert titles == ['"Never again, he says', '"Yes" wins, barely']


def test_eb_nerd(run):
    Path("train").mkdir()
    times = [datetime(2023, 5, 20, 7), datetime(2023, 5, 21, 8)]
    behaviors = {
        "impression_id": [151, 152],
        "article_id": [None, 902],
        "impression_time": times,
        "read_time": [13.0, 4.0],
        "device_type": [2, 1],
        "article_ids_inview": [[903, 901, 902], [901, 903]],
        "article_ids_clicked": [[901], [903, 903]],
        "user_id": [22, 22],
        "session_id": [5, 6],
    }
    history = {
        "user_id": [22],
        "impression_time_fixed": [[datetime(2023, 5, 1)]],
        "scroll_percentage_fixed": [[80.0]],
        "article_id_fixed": [[902]],
        "read_time_fixed": [[31.0]],
    }
    articles = {
        "article_id": [901, 902, 903],
        "title": ["Sol, regn og blæst", "Mål", "Valg"],
        "body": ["Lang tekst"] * 3,
        "published_time": [datetime(2023, 4, 30, 6, 30)] * 3,
        "topics": [["Vejr", "Natur"], [], ["Politik"]],
        "category_str": ["nyheder", "sport", "nyheder"],
        **{f"total_{name}": [9, None, 7] for name in ("inviews", "pageviews", "read_time")},
    }
    for name, columns in (("train/behaviors", behaviors), ("train/history", history), ("articles", articles)):
        pl.DataFrame(columns).write_parquet(f"{name}.parquet")
    result = run("ebnerd")
    assert result.clicks == ["903 901* 902", "901 903*"]
    assert [page.history.ids for page in result.pages] == [["902"], ["902", "901"]]
    assert msgspec.json.decode(result.pages[0].user_features) == {}
    assert item_features(result.pages[0])["901"] == {
        "title": "Sol, regn og blæst",
        "published_time": "2023-04-30T06:30:00",
        "topics": ["Vejr", "Natur"],
        "category_str": "nyheder",
    }


@pytest.mark.parametrize(
    ("name", "channels"),
    [
        ("movielens", {"Comedy": 2, "Drama": 1}),
        ("movielens-1m", {"Comedy": 2, "Drama": 1}),
        ("movielens-100k", {"other": 3}),
    ],
)
def test_movielens(run, name, channels):
    ratings = "1,10,5,978300760\n1,20,3,978302109\n2,10,4,978824291\n"
    write("ratings.csv", "userId,movieId,rating,timestamp\n" + ratings.replace(",3,", ",3.5,"))
    write("ratings.dat", ratings.replace(",", "::"))
    write("u.data", ratings.replace(",", "\t"))
    title = "Été, L': Part 2 (1995)"
    write("movies.csv", f'movieId,title,genres\n10,"{title}",Comedy|Romance\n20,Fog (1996),Drama\n')
    write("movies.dat", f"10::{title}::Comedy|Romance\n20::Fog (1996)::Drama\n".encode("latin-1"))
    rest = "||http://example.com/title" + "|0" * 18 + "|1\n"
    write("u.item", f"10|{title}|01-Jan-1995{rest}20|Fog (1996)|09-Feb-1996{rest}".encode("latin-1"))
    result = run(name)
    assert result.clicks == ["10*", "20", "10*"]
    assert result.summary["channels"] == channels
    assert item_features(result.pages[0])["10"]["title"] == title


def test_open_bandit(run):
    features = ",".join(f"user_feature_{number}" for number in range(4))
    write(
        "all.csv",
        f",timestamp,item_id,position,click,propensity_score,{features},user-item_affinity_0\n"
        "0,2019-11-24 00:00:17.004101+00:00,1,3,0,0.0125,8a,c2,e3,f9,0.0\n"
        "1,2019-11-24 00:00:17.004101+00:00,1,1,0,0.0125,8a,c2,e3,f9,0.0\n"
        "2,2019-11-24 00:00:19.715857+00:00,0,2,1,0.0125,7b,c2,e4,f9,1.0\n",
    )
    write(
        "item_context.csv",
        ",item_id,item_feature_0,item_feature_1,item_feature_2,item_feature_3\n0,0,-0.5,a1,b1,5cc2\n1,1,0.75,a2,b1,14fb\n",
    )
    result = run("open-bandit")
    assert result.clicks == ["1", "1", "0*"]
    assert result.totals == (3, 3, 0, {"click": 1})
    assert result.summary["channels"] == {"14fb": 2, "5cc2": 1}
    assert msgspec.json.decode(result.pages[2].context)["user_feature_0"] == "7b"


def test_an_ad_log_in_two_files(run):
    write(
        "impressions.csv",
        "impression_id,user_id,ad_id,time,format\n"
        "i1,u1,ad7,2024-05-06 07:00:00,banner\n"
        "i2,u1,ad8,2024-05-06 07:00:05,video\n"
        "i3,u1,ad7,2024-05-06 07:05:00,banner\n",
    )
    write("clicks.csv", "impression_id,click_time\ni1,2024-05-06 07:00:09\ni9,2024-05-06 07:01:00\n")
    result = run("ads")
    assert result.clicks == ["ad7*", "ad8", "ad7"]
    assert [page.history.ids for page in result.pages] == [[], [], ["ad7"]]
    assert "1 interactions belong to no page" in result.said
