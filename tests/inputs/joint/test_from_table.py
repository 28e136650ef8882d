import io

import openpyxl
import pandas as pd
import pytest

from torchrel import ReliabilityWarning
from torchrel.inputs import Gumbel, Inputs, LogNormal, Normal, Uniform

HEADER = "name,distribution,mean,std,cov,lower,upper\n"
CLEAN = (
    HEADER + "fy,LogNormal,400,,0.07,,\nP,Gumbel,1200.5,20,,,\nµ,Uniform,,,,0.2,0.6\nL,,2.5,,,,\n"
)
EXPECTED = {
    "fy": LogNormal(mean=400, cov=0.07),
    "P": Gumbel(mean=1200.5, std=20),
    "µ": Uniform(lower=0.2, upper=0.6),
    "L": 2.5,
}
GERMAN = (
    "Brücke 7;;;\r\n\r\n Name ;TYPE;Mean value;Std. dev.;CoV;Min;Max;Remark\r\n"
    "fy [MPa];log-normal;400;;7 %;0;;\r\n;;;;;;;\r\nLoads\r\nP;gumbel;1.200,5;20;#N/A;-;-;böig\r\n"
    "µ;uniform;0,4;;;0,2;0,6;\r\nL;constant;2,5;0;;;;\r\nTotal;;1.603,4;48;;;;\r\n"
)


def read(tmp_path, text, saved_as="utf-8", **options):
    path = tmp_path / "inputs.csv"
    path.write_bytes(text.encode(saved_as))
    return dict(Inputs.from_table(path, **options).variables)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (CLEAN, "utf-8-sig"),
        (CLEAN.replace(",", "\t"), "utf-16"),
        (CLEAN.replace("\n", "\r").replace(",", ", "), "cp1252"),
        (CLEAN.replace("cov", "CoV [%]").replace("0.07", "7"), "utf-8"),
        (CLEAN.replace(HEADER, HEADER + ",,-,-,%,-,-\n").replace("0.07", "7"), "utf-8"),
        (CLEAN.replace(HEADER, HEADER + "Units,,,,%,,\n").replace("0.07", "7"), "utf-8"),
        (CLEAN.replace(HEADER, HEADER + ",,,,%,,\n").replace("0.07", "7"), "utf-8"),
        (CLEAN.replace("1200.5", '"1,200.5"') + "# Q,Normal,1,1,,,\n", "utf-8"),
        (GERMAN, "cp1252"),
    ],
)
def test_a_file_as_people_save_it_gives_the_clean_inputs(tmp_path, text, encoding):
    assert read(tmp_path, text, encoding) == EXPECTED


def test_a_dataframe_gives_the_same_with_the_names_in_its_index_too():
    frame = pd.read_csv(io.StringIO(CLEAN))
    for each in (frame, frame.convert_dtypes(), frame.set_index("name").rename_axis(None)):
        assert dict(Inputs.from_table(each).variables) == EXPECTED
    assert Inputs.from_table(frame, {("fy", "P"): 0.2}).correlation == {("fy", "P"): 0.2}


def test_a_workbook_s_table_is_found_and_its_percent_format_respected(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "inputs.XLSX"
    book.active["A1"] = "Notes"
    sheet = book.create_sheet("A")
    for row in (["Title"], [], [None, "Name", "Distribution", "Mean", "cov [%]"]):
        sheet.append(row)
    sheet.append([None, "fy", "lognormal", 400, 0.07])
    sheet["E4"].number_format = "0%"
    book.save(path)
    assert dict(Inputs.from_table(path).variables) == {"fy": EXPECTED["fy"]}
    book.copy_worksheet(sheet)["D4"] = "=2*200"
    book.save(path)
    for name, message in [
        (None, "'A' and 'A Copy'.*sheet="),
        ("B", "no sheet 'B'"),
        ("A Copy", "row 4, column 'Mean'.*never calculated"),
    ]:
        with pytest.raises(ValueError, match=message):
            Inputs.from_table(str(path), sheet=name)


def test_what_a_file_leaves_open_is_refused_until_it_is_given(tmp_path):
    text = "name;distribution;mean;cov\nВес;Normal;210.000;0,07\n"
    with pytest.raises(ValueError, match=r"row 2, column 'name'.*encoding="):
        read(tmp_path, text, "cp1251")
    with pytest.raises(ValueError, match=r"row 2, column 'mean'.*210 or 210000"):
        read(tmp_path, text)
    assert read(tmp_path, text, "cp1251", encoding="cp1251", decimal=",")["Вес"].mean == 210000


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        (HEADER, "no row below it"),
        ("name,mean\na,1\n", "no column 'distribution'.*row 1, has 'name', 'mean'"),
        (HEADER + "a,Cauchy,1,1\n", "row 2, column 'distribution'.*'Cauchy'.*Gumbel"),
        (HEADER + "a,Normal,#N/A,1\n", "row 2, column 'mean'"),
        (HEADER + "a,Normal,30 mm,1\n", "row 2, column 'mean': '30 mm' is not a number"),
        (HEADER + "a,TruncatedNormal,3,1,,0,#REF!\n", "column 'upper'"),
        (HEADER + "a,Normal,30,7 %\n", "column 'std'.*belongs in the column cov"),
        (HEADER + "a,Normal,30,3,0.2\n", "cov has 0.2, but mean and std make it 0.1"),
        (HEADER + "a,Normal,30,3,,0\n", "row 2.*no lower bound.*TruncatedNormal"),
        (HEADER + "a,Normal,30,-3\n", "row 2: input 'a'.*positive"),
        (HEADER + "a,Constant,30,3\n", "no std or cov"),
        (HEADER + "a,Normal,1,1\n\na,Normal,1,1\n", "row 4.*twice"),
        (HEADER + "a,Uniform,,,,0,2,0,6\n", "9 cells under 7 headings"),
        ("name,type,mean,Mean [kN],std\na,N,1,1,1\n".replace("mean", "MEAN [N]"), "could each be"),
        ("name,type,mean [MPa],std [kPa]\na,N,1,1\n", "different units"),
        ("name,type,mean,cov [%]\na,N,1,0.07\n", "0.07 % or 7 %"),
    ],
)
def test_a_doubtful_table_is_refused_with_the_place_and_the_cause(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, text)


@pytest.mark.parametrize(
    ("row", "message"),
    [("L,,2.5 m,", "row 2, column 'mean': '2.5 m'"), ("L,Frechet,,", "row 2.*'L' needs a number")],
)
def test_a_faulty_first_row_is_not_taken_for_units(tmp_path, row, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, f"name,distribution,mean,std\n{row}\nR,normal,300,30\n")


def test_an_exported_report_is_read_and_its_other_blocks_are_named(tmp_path):
    text = (
        "Stochastic variables\n,Name,Distribution,Mean,Standard Deviation,CV\n"
        "0,R,logn,300,30,0.1\n1,S,norm,180,36,0.2\n\n"
        "Constants\n,Name,Value\n0,L,2.5\n\n"
        "Correlations\n,,R,S\n,R,1,0.3\n,S,,1\n"
    )
    with pytest.warns(ReliabilityWarning) as caught:
        variables = read(tmp_path, text)
    assert variables == {"R": LogNormal(mean=300, std=30), "S": Normal(mean=180, std=36)}
    (message,) = (str(each.message) for each in caught)
    assert "rows 6 to 8 ('Constants', 'Name, Value', '0, L, 2.5')" in message
    assert "rows 10 to 13 ('Correlations'" in message and caught[0].filename == __file__


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("name,type,mean,std,Bias\nR,N,3,1,1.1\n", "column 'Bias'"),
        ("name,type,mean,std,\nR,N,3,1,1.1\n", "column 5"),
        ("name,type,mean,std,note\nR,N,3,1,shift = 2\n", "column 'note'"),
        ("name,type,mean,std,note\nR,N,3,1,truncated at 0\n", "'truncated at 0' in row 2"),
        ("name,type,mean,std,space\nR,N,3,1,log\n", "'log' in row 2"),
        ("name,type,mean (design),std\nR,N,3,1\n", "'design' in the heading"),
        ("span,2.5\nname,type,mean,std\nR,N,3,1\n", r"row 1 \('span, 2.5'\)"),
        ("name,type,mean,std\nR,N,3,1\nS,N,3,1\n\nR,S,0.3\n", r"row 5 \('R, S, 0.3'\)"),
        ("name,type,mean,std\nR,N,3,1\n\nname,type,min,max\nS,N,1,2\n", "rows 4 to 5"),
        ("name,type,mean,std,max\nR,N,3,1,\nL,const,2,,5\n", "'5' under 'max' for 'L'"),
        ("name,type,mean,std\nR,N,3,1\nL,#N/A,2,#N/A\n", "'#N/A' as the distribution"),
    ],
)
def test_numbers_that_are_not_used_are_named(tmp_path, text, named):
    with pytest.warns(ReliabilityWarning, match=named):
        assert read(tmp_path, text)["R"] == Normal(mean=3, std=1)


def test_columns_that_count_or_describe_the_inputs_give_no_warning(tmp_path):
    text = (
        "No.,Name,Description,Type,Mean (μ),Std (σ),Location,Value,Source\n"
        "1,R,Yield strength,N,3,1,midspan,,EN 1993\n2,L,Span,det,,,,2.5,drawing 12\n"
    )
    assert read(tmp_path, text) == {"R": Normal(mean=3, std=1), "L": 2.5}


def test_units_come_from_a_column_a_name_or_a_heading(tmp_path):
    (tmp_path / "inputs.csv").write_text(
        "name,type,mean [kN],std,unit\nP,N,3,1,\nd [mm],N,3,1,\nf,N,3,1,MPa\nq (live load),N,3,1,\n"
    )
    inputs = Inputs.from_table(tmp_path / "inputs.csv")
    assert inputs.units == {"P": "kN", "d": "mm", "f": "MPa", "q": "kN"}
