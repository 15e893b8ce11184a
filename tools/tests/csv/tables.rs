//! `tables`, `drop`, `rename`, and imports that replace or take several files.

use std::fs;

use crate::Desk;

fn with_files(files: &[(&str, &str)]) -> Desk {
    let desk = Desk::new();
    for (name, contents) in files {
        fs::write(desk.path(name), contents).unwrap();
    }
    desk
}

fn listed(desk: &Desk) -> Vec<String> {
    let out = desk.run(&["tables", "db"]).succeeded().out;
    out.lines()
        .filter(|it| it.contains(':'))
        .map(str::to_owned)
        .collect()
}

#[test]
fn tables_lists_records_columns_and_types() {
    let desk = Desk::with("n,day\x1b\n1,2020-01-02\n2,\n");
    desk.run(&["put", "db", "--table", "notes", "key", "value"])
        .succeeded();
    assert_eq!(
        desk.run(&["tables", "db"]).succeeded().out,
        "file: 2 rows, 2 columns\n  column   type\n  n        integer\n  day\\x1b  date\n\nnotes: 1 record\n"
    );
    desk.run(&["tables", "absent"]).failed(1);
    assert!(!desk.path("absent").exists());
}

#[test]
fn a_table_is_renamed_with_its_indexes_and_never_over_another() {
    let desk = Desk::with("n\n1\n2\n");
    assert_eq!(desk.count(&["n > 1"]), 1);
    desk.run(&["rename", "db", "file", "first"]).succeeded();
    desk.query(&["n > 1"], &["--explain"]).says("\"n\": used");
    desk.import("x\ny\n", &[]).succeeded();
    desk.run(&["rename", "db", "file", "first"])
        .failed(1)
        .says("already");
    desk.run(&["rename", "db", "frist", "other"])
        .failed(1)
        .says("\"first\"");
    assert_eq!(
        listed(&desk),
        ["file: 1 row, 1 column", "first: 2 rows, 1 column"]
    );
}

#[test]
fn replace_takes_a_table_of_another_name_only_if_it_has_the_same_columns() {
    let desk = with_files(&[
        ("products.csv", "id,name,price\n1,pen,2\n2,ink,3\n"),
        ("people.csv", "id,name,age\n1,Ann,30\n"),
        ("prices.csv", "name,id,price\npen,1,4\n"),
    ]);
    desk.run(&["import", "db", "products.csv"]).succeeded();
    desk.run(&["import", "db", "people.csv", "--replace"])
        .failed(1)
        .says("--table");
    assert_eq!(listed(&desk), ["products: 2 rows, 3 columns"]);
    desk.run(&["import", "db", "prices.csv", "--replace"])
        .succeeded();
    assert_eq!(listed(&desk), ["products: 1 row, 3 columns"]);
}

#[test]
fn drop_removes_one_table_that_exists() {
    let desk = Desk::with("n\n1\n");
    desk.import("x\ny\n", &["--table", "other"]).succeeded();
    desk.run(&["drop", "db", "file"]).succeeded();
    desk.run(&["drop", "db", "file"])
        .failed(1)
        .says("no table \"file\"");
    assert_eq!(listed(&desk), ["other: 1 row, 1 column"]);
}

#[test]
fn replace_forgets_rows_types_and_indexes_unless_it_fails() {
    let desk = Desk::with("n,old\n10,a\nx,b\n9,c\n");
    assert_eq!(desk.count(&["n > '5'"]), 2);
    desk.import("n,m\n1,2\n3\n", &["--replace"]).failed(1);
    assert_eq!(desk.count(&[]), 3);
    desk.import("n\n10\n4\n", &["--replace"])
        .succeeded()
        .says("which had 3 rows");
    assert_eq!(desk.csv(&["n > 5"]), "n\n10\n");

    desk.run(&["put", "db", "--table", "notes", "key", "value"])
        .succeeded();
    desk.import("n\n1\n", &["--replace", "--table", "notes"])
        .failed(1)
        .says("not imported");
}

#[test]
fn several_files_join_by_their_columns_and_commit_together() {
    let desk = with_files(&[
        ("jan.csv", "a,b\n1,2\n"),
        ("towns.csv", "town\nOslo\n"),
        ("feb.json", "[{\"b\":4,\"a\":3}]"),
        ("broken.csv", "a,b\n5,6\n7\n"),
    ]);
    desk.run(&["import", "db", "jan.csv", "broken.csv"])
        .failed(1)
        .says("broken.csv");
    assert!(!desk.path("db").exists());
    desk.run(&["import", "db", "jan.csv", "towns.csv", "feb.json"])
        .succeeded()
        .says("\"feb.json\": imported 1 row");
    let before = listed(&desk);
    assert_eq!(before, ["jan: 2 rows, 2 columns", "towns: 1 row, 1 column"]);
    for last in ["broken.csv", "absent.csv"] {
        desk.run(&["import", "db", "towns.csv", "jan.csv", last, "--replace"])
            .failed(1);
        assert_eq!(listed(&desk), before);
    }
    desk.run(&[
        "import",
        "db",
        "feb.json",
        "jan.csv",
        "--table",
        "jan",
        "--replace",
    ])
    .succeeded();
    assert_eq!(
        desk.query(&[], &["--table", "jan", "--format", "csv"]).out,
        "b,a\n4,3\n2,1\n"
    );
    desk.run(&["import", "db", "-", "-"]).failed(2);
}

#[test]
fn a_file_goes_to_the_table_of_its_name_before_one_with_its_columns() {
    let desk = with_files(&[("jan.csv", "a,b\n1,2\n"), ("feb.csv", "a,b\n3,4\n")]);
    desk.run(&["import", "db", "jan.csv"]).succeeded();
    desk.run(&["import", "db", "feb.csv", "--table", "feb"])
        .succeeded();
    desk.run(&["import", "db", "jan.csv", "feb.csv", "--replace"])
        .succeeded();
    assert_eq!(
        listed(&desk),
        ["feb: 1 row, 2 columns", "jan: 1 row, 2 columns"]
    );
}

#[test]
fn appending_other_columns_or_types_gets_a_warning() {
    let desk = Desk::with("a,b,c\n1,2,3\n");
    assert_eq!(desk.import("c,A,b\n1,2,3\n", &[]).succeeded().errors, "");
    let printed = desk
        .import("a,b,d\n1,2,3\n", &[])
        .says("warning: the file's columns differ");
    printed
        .says("new rows have no value for \"c\"")
        .says("old rows have no value for \"d\"");
    desk.import("a,b,c,d\nx,2,3,4\n", &[])
        .says("warning: column \"a\" was integer");
}
