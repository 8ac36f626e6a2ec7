import pytest

from broker.errors import BadInputError
from broker.reports.html_page import Report
from broker.reports.plot_style import panels, save_figure


def test_a_users_text_stays_text_in_the_page_and_its_plots(tmp_path):
    text = r'"><script>$\frac$'
    with panels() as (figure, [axes]):
        axes.set_title(text)
    report = Report(text)
    report.heading(text)
    report.paragraph(text)
    report.table([text], [[text]])
    report.figure(figure, text)
    report.write(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text()
    assert "<script" not in page
    assert page.count("&quot;&gt;&lt;script&gt;") == 8


@pytest.mark.parametrize(
    ("name", "cause"), [("a.doc", r"\.png"), ("no/a.png", "cannot be written")]
)
def test_a_plot_that_cannot_be_saved_says_why(tmp_path, name, cause):
    with panels() as (figure, _), pytest.raises(BadInputError, match=cause):
        save_figure(figure, tmp_path / name)
