"""Bad records that are put in a file, while the good ones go on."""

import json
import re

from tests.support.parties import TOPIC, levels_of


def test_bad_records_are_counted_and_skip_stays_right(cli, feed, follower, tmp_path):
    aside = tmp_path / "bad.jsonl"
    start = b"level,note\n100,\n256,high\n1,2,3\n" + b"0,\n" * 1500 + b"many,\n101,\n"
    arguments = "publish", TOPIC, "--set-aside", aside
    first = cli.run(*arguments, stdin=start + b'102,"open\n', home=feed.home)
    assert first.code == 2 and "Set aside 3 bad records" in first.err
    assert re.findall(r"--skip (\d+)", first.err) == ["1505"]
    data = start + b'102,"closed"\n-1,\n'
    second = cli.run(*arguments, "--skip", 1505, stdin=data, home=feed.home).ok()
    assert "Set aside 1 bad record " in second.err and "Published 1 record." in second.err

    assert levels_of(follower.drain()) == [100, 101, 102]
    lines = [json.loads(line) for line in aside.read_text().splitlines()]
    assert [line["row"] for line in lines] == [2, 3, 1504, 1507]
    assert (lines[0]["field"], lines[0]["record"]) == ("level", {"level": 256, "note": "high"})
    assert lines[1]["text"] == "1,2,3" and "3 cells" in lines[1]["reason"]
    assert aside.stat().st_mode & 0o077 == 0


def test_doubt_about_the_whole_file_still_stops(cli, feed, tmp_path):
    arguments = "publish", TOPIC, "--set-aside", tmp_path / "bad"
    outcome = cli.run(*arguments, stdin=b'level\n"1,000"\n', home=feed.home)
    assert outcome.code == 2 and "--decimal" in outcome.err


def test_match_keeps_its_row_numbers_and_spares_its_input(cli, tmp_path):
    file = tmp_path / "records.json"
    file.write_text('[{"n": 1}, 5, {"n": }, {"n": "x"}, {"n": 2}]')
    arguments = "match", file, "--where", "n > 0", "--set-aside"
    assert [line["row"] for line in cli.run(*arguments, tmp_path / "bad").ok().lines] == [1, 5]
    assert "is the input" in cli.run(*arguments, file).err
