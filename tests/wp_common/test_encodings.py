import numpy as np
import pytest

from wp_common import WeightPoolError
from wp_common.data.csv_files import CsvFile

WORDS = {
    "utf-8": ["café", "歩く", "°C"],
    "utf-16": ["Größe", "時間"],
    "cp1252": ["café", "Größe", "accélération", "ação", "niño", "µT", "°C", "m/s²"],
    "cp932": ["歩く", "加速度", "時間", "静止", "ラベル"],
    "gb18030": ["走路", "加速度", "静止"],
    "cp949": ["걷기", "가속도", "시간"],
}
AMBIGUOUS_IN_CP1252 = {"Größe", "accélération", "ação"}  # their bytes are Asian words too


@pytest.mark.parametrize("encoding", WORDS)
@pytest.mark.parametrize("rows", [6, 300])
def test_a_lone_word_is_read_right_or_refused_and_never_garbled(encoding, rows, tmp_path):
    numbers = np.random.default_rng(0).random((rows, 2)).round(3)
    path = tmp_path / "log.csv"
    for word in WORDS[encoding]:
        text = f"x,{word}\n" + "".join(f"{x},{y}\n" for x, y in numbers)
        path.write_bytes(text.encode(encoding))
        try:
            assert CsvFile(path).names == ["x", word]
        except WeightPoolError as error:
            assert "save it as CSV in UTF-8" in str(error)
            assert encoding in ("cp932", "gb18030", "cp949") or word in AMBIGUOUS_IN_CP1252
            assert not encoding.startswith("utf")
