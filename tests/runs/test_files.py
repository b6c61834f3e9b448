"""A tool never replaces a file that may hold a user's work."""

from experiments._internal import files


def test_only_a_file_that_is_still_as_we_wrote_it_is_replaced(tmp_path):
    path = tmp_path / "table.md"
    path.write_text("mine")
    for text in ("first", "second"):
        files.write(path, text)
    path.write_text("second, and a remark")
    files.write(path, "third")
    kept = {one.name: one.read_text() for one in tmp_path.glob("*.md")}
    assert kept == {"table.md": "third", "table-kept-1.md": "mine", "table-kept-2.md": "second, and a remark"}
