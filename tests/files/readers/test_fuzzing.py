"""Spoilt files give finite bodies or a ValueError that names the file, and nothing else."""

import json
import random
import re

import numpy as np
import pytest
from horizons_text import horizons_text
from minor_planet_text import asteroid_line, comet_line

from jaxsplit.files.inputs import gather

ELEMENTS = horizons_text().replace("   X     Y     Z", "EC QR IN OM W TA")
ELEMENTS = "System GM : 3E-04 au^3/d^2\n" + re.sub(
    " X =.*", "EC=.1 QR=1 IN=2 OM=3 W=4 TA=5", ELEMENTS
)
SAMPLES = {
    "states": "# units: au, day\nt,name,m,x,y,vx,vy,radius\n0,A,1,9,0,0,0,1\n1,A,1,8.5,0,0,1,1",
    "aligned": "name   gm [au3/d2]  x_km  y_km  vx_kms  vy_kms\n"
    "A b    1.5          2     3     4       5",
    "bare": "1;2,5;3;4;5\n2;3,5;4;5;6",
    "elements": "name,parent,m,q,e,i,w [deg],f [rad],tp,t\nA,,1,,,,,,,0\nb,A,0.1,2,1,30,4,1,5,0",
    "jpl": "full_name,epoch,e,a,q,i,om,w,ma,tp_cal\nA,2451544.5,.5,2,1,3,4,5,6,20000101.5",
    "anomaly": "#angles in deg\nObjID,a,e,i,node,w,M,epoch,tp\nA,1,0,0,0,0,90,51544,1999-10-01.7",
    "dated": "# heliocentric states\nmjd,x,y,vx,vy,origin\n60000,1,0,0,1,sun\n60001,2,0,0,1,",
    "ruled": "Num Name  a   e  M\n-------- --- --- --\n1P/A b   1.5 0.5 0",
    "mercury": ")O+_06 Big-body\nstyle = Com\nepoch = 5\nb m=1e-3 d=2\n1 .5 3 4 5 6\n0 0 0",
    "asteroid": asteroid_line(),
    "comet": comet_line(),
    "horizons": horizons_text(),
    "json": json.dumps({"result": ELEMENTS}),
}
PIECES = ["", "0", "-1", "1", "nan", "inf", "1e308", "1e-320", "9" * 400, "mjd", "a", "M", "Total"]
PIECES += [*'\n\r\t ,;|"#([{.-\0é²', "\n\n", "[km]", "[nbody]", "e5", "name", "2020-02-30"]


def spoilt(text, chance):
    words = re.findall(r"[\w.]+|.|\n", text)
    for _ in range(chance.randint(1, 3)):
        at = chance.randrange(len(words))
        other = chance.choice(PIECES if chance.random() < 0.7 else words)
        words[at] = chance.choice([other, other, words[at] + other])
    text = "".join(words)
    return text[: chance.randrange(len(text) + 1)] if chance.random() < 0.1 else text


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("trials", [60, pytest.param(600, marks=pytest.mark.slow)])
@pytest.mark.parametrize("kind", SAMPLES)
def test_a_spoilt_file_is_read_whole_or_refused(tmp_path, kind, trials):
    chance, path, outcomes = random.Random(trials), tmp_path / "spoilt", set()
    for _ in range(trials):
        path.write_text(text := spoilt(SAMPLES[kind], chance), "utf-8")
        try:
            inputs = gather(
                ["solar-system", path], "au-day", "m,x,y,vx,vy" if kind == "bare" else None
            )
        except ValueError as error:
            assert "spoilt" in str(error) or "same place" in str(error), text
            outcomes.add("refused")
            continue
        outcomes.add("read")
        for table in [inputs.table, *(visitors.table for visitors in inputs.visitors)]:
            assert np.isfinite(np.c_[table.masses, table.state.x, table.state.v]).all(), text
    assert outcomes == {"read", "refused"}
