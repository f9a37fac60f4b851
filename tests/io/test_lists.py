import numpy as np
import pytest

from tomoflow.io.lists import read_angles, read_list


@pytest.mark.parametrize(
    "content",
    [
        b" -1.50\n0\n2e1\n",
        b"\xef\xbb\xbf-1.5\r\n\r\n+0\r\n20\r\n",
        "Tilt series 7\nangle (°)\n−1,5\n0\n20°".encode("utf-16"),
        "Winkel °\r-1.5;\r0;\r20; # last".encode("cp1252"),
        b"index;Angle (deg);time\r\n1;-1,5;7\r\n;;\r\n2;0;8\r\n3;20;9\r\n",
        b"Scan 12 of 3 May\n\nframe,theta,file\n0,-1.5,a.tif\n1,0,b.tif\n2,20,c.tif\n",
        b"# no.  tilt [deg]\n 1  -1,5\n 2  0\n 3  20\n",
        b"Proj\tAngle(deg)\n1:\t-1.5\n2:\t0\n3:\t20\n",
        b"Projections\tFrames\n3\t1\nProjection\tAngle(deg)\tTime(s)\n1\t-1.5\t0\n2\t0\t1\n3\t20\t2\n",
        b"-1.5, 0, 20\n",
        '"-1.5"\n"0"\n"20"\n'.encode("utf-16-le"),
    ],
)
def test_lists_are_read_as_people_save_them(content, tmp_path):
    (path := tmp_path / "list.txt").write_bytes(content)
    assert read_list(path, "angle").tolist() == [-1.5, 0, 20]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no numbers"),
        ("1 -3\n2 0\n", "2 columns.*list.txt:2"),
        ("0\nnan\n", "line 2"),
        ("index,angle,time\n1,n/a,0.5\n2,3.5,1.5\n", "line 2"),
        ("index,angle\n1,2.5\n2,3.5\nTotal,6.0\n", "line 4"),
        ("1,30\n2,45\n", "or two"),
    ],
)
def test_unclear_lists_are_refused(content, message, tmp_path):
    (path := tmp_path / "list.txt").write_text(content)
    with pytest.raises(ValueError, match=message):
        read_list(path, "angle")


def test_a_column_can_be_named_and_a_header_can_say_radians(tmp_path):
    (path := tmp_path / "list.csv").write_text("load,angle_rad\n5,0.5\n6,1.5\n")
    assert (
        read_list(tmp_path / "list.csv:Load").tolist()
        == read_list(tmp_path / "list.csv:1").tolist()
        == [5, 6]
    )
    assert read_angles(path)[0].tolist() == [0.5, 1.5]
    with pytest.raises(ValueError, match=r"\(load, angle_rad\), and it is unclear which holds the times"):
        read_list(path, "time")


@pytest.mark.parametrize("seed", range(40))
def test_any_mixture_of_habits_gives_the_same_numbers(seed, tmp_path):
    random = np.random.default_rng(seed)
    values = np.round(random.uniform(-400, 400, 6), 3)
    separator, comma = [(";", True), (";", False), (",", False), ("\t", True), ("  ", False)][
        random.integers(5)
    ]
    columns = {
        "angle": [f"{value:.3f}".replace(".", ".,"[comma]) for value in values],
        "index": range(6),
        "time": [9] * 6,
    }
    names = list(random.permutation(["angle", "index", "time"][: random.integers(1, 4)]))
    lines = ["My scan", ""] * random.integers(2) + [separator.join(names)]
    lines += [separator.join(str(columns[name][row]) for name in names) for row in range(6)]
    lines.insert(random.integers(len(lines) - 4, len(lines)), "")
    text = random.choice(["\n", "\r\n", "\r"]).join(lines)
    (path := tmp_path / "list").write_bytes(
        text.encode(random.choice(["utf-8", "utf-8-sig", "utf-16", "utf-16-be"]))
    )
    assert read_list(path, "angle").tolist() == values.tolist()


@pytest.mark.parametrize(
    "content",
    [
        "0.0\t14:00:02\n1.5\t14:00:04\n3.0\t14:05:04\n",
        "23:59:58\n00:00:00\n00:05:00\n",
        "Scan of 14:00:00\nangle;Zeit\n0;14:00:02,5\n1,5;14:00:04,5\n3;14:05:04,5\n",
        "0 2024-02-03 14:00:02\n1.5 2024-02-03 14:00:04\n3 2024-02-03 14:05:04\n",
        "timestamp,angle\n2024-02-03T14:00:02Z,0\n2024-02-03T14:00:04Z,1.5\n2024-02-03T14:05:04Z,3\n",
        "01/02/2024 11:59:58 PM\n02/02/2024 12:00:00 AM\n02/02/2024 12:05:00 AM\n",
        "2024-02-03T14:00:02+01:00\n2024-02-03T14:00:04+01:00\n2024-02-03T14:05:04+01:00\n",
        "date,time\n2024-02-03,23:59:58\n2024-02-04,00:00:00\n2024-02-04,00:05:00\n",
        "clock,elapsed\n10:00:00,0\n10:00:01,2\n10:00:02,302\n",
    ],
)
def test_a_clock_gives_seconds(content, tmp_path):
    path = tmp_path / "times.txt"
    path.write_text(content)
    assert read_list(path, "time").tolist() == [0, 2, 302]


@pytest.mark.parametrize(
    ("content", "meaning"),
    [
        ("angle (deg)\n0\n1.5\n", "time"),
        ("0.0\t14:00\n1.5\t14:01\n", "time"),
        ("angle,file\n0,a.tif\n1.5,b.tif\n", "time"),
        ("time,file\n0,a.tif\n1.5,b.tif\n", "angle"),
    ],
)
def test_angles_and_times_are_not_taken_for_each_other(content, meaning, tmp_path):
    path = tmp_path / "list.txt"
    path.write_text(content)
    with pytest.raises(ValueError, match=r"name it as list\.txt:1"):
        read_list(path, meaning)
    assert read_list(tmp_path / "list.txt:1", meaning).tolist() == [0, 1.5]
