//! Conditions, indexes and output.

use std::fs;
use std::io::Read;
use std::process::{Command, Stdio};

use crate::{Desk, EARTHQUAKES, Printed, misread};

#[test]
fn the_first_query_creates_an_index_and_the_second_uses_it() {
    let desk = Desk::with_file(EARTHQUAKES, &[]);
    let explain = |conditions| desk.query(conditions, &["--explain"]).succeeded();
    let first = explain(&["mag >= 4.5"])
        .says("\"mag\": created")
        .says("scanned 1707 rows");
    let second = explain(&["mag >= 4.5"])
        .says("\"mag\": used")
        .says("read 85 of 1707 rows");
    assert!(!second.errors.contains("scanned"));
    assert_eq!(first.out, second.out);
    explain(&["mag >= 4.5", "net = us", "depth < 50"])
        .says("\"mag\": used")
        .says("\"net\": created")
        .says("\"depth\": created");
}

#[test]
fn an_append_shows_in_an_index_that_was_built_before_it() {
    let desk = Desk::with_file(EARTHQUAKES, &[]);
    assert_eq!(desk.count(&["mag >= 4.5"]), 85);
    desk.run(&["import", "db", EARTHQUAKES]).succeeded();
    assert_eq!(desk.count(&["mag >= 4.5"]), 170);
}

#[test]
fn where_nothing_can_be_written_the_query_scans() {
    let desk = Desk::with_file(EARTHQUAKES, &[]);
    let before = fs::read(desk.path("db")).unwrap();
    let _reader = pbtree::Options::new()
        .read_only(true)
        .open(desk.path("db"))
        .unwrap();
    let printed = desk
        .query(&["mag >= 4.5"], &["--count", "--explain"])
        .says("no index on \"mag\"");
    assert_eq!(printed.out, "85\n");
    assert!(fs::read(desk.path("db")).unwrap() == before);
}

#[test]
fn a_missing_value_matches_no_comparison() {
    let desk = Desk::with("n,s,never\n1,a,NA\nNA,,NA\n,b,\n");
    for (condition, count) in [
        ("n != 5", 1),
        ("n < 5", 1),
        ("s != z", 2),
        ("s = ''", 0),
        ("never > 0", 0),
    ] {
        assert_eq!(desk.count(&[condition]), count, "{condition}");
    }
}

#[test]
fn integers_compare_exactly_with_any_number() {
    let desk = Desk::with("n\n-9223372036854775808\n-1\n2\n9223372036854775807\n");
    for (condition, count) in [
        ("n > 1.5", 2),
        ("n >= -1.5", 3),
        ("n = 2.0", 1),
        ("n = 2.5", 0),
        ("n != 2.5", 4),
        ("n >= 9223372036854775807", 1),
        ("n >= 9223372036854775808", 0),
        ("n < 1e30", 4),
        ("n <= -1e30", 0),
    ] {
        assert_eq!(desk.count(&[condition]), count, "{condition}");
    }
    assert_eq!(desk.query(&[], &["--sum", "n"]).out, "0\n");
}

#[test]
fn names_and_values_may_hold_spaces_and_signs() {
    let desk = Desk::with(
        "price ($),age,age >= 18,\"last, first\",café\n5,20,yes,a=b,e\u{301}\n7,9,no,c,x\n",
    );
    for condition in [
        "price ($)<6",
        "age >= 18 = yes",
        "age >= 18",
        "\"age >= 18\" != no",
        "last, first = a=b",
        "CAFÉ = é",
    ] {
        let printed = desk.query(
            &[condition],
            &["--select", "last, first,price ($)", "--format", "csv"],
        );
        assert_eq!(
            printed.out, "\"last, first\",price ($)\na=b,5\n",
            "{condition}: {printed:?}"
        );
    }
}

#[test]
fn long_texts_compare_in_full() {
    let long = "x".repeat(5000);
    let desk = Desk::with(format!("s\n{long}b\n{long}a\ny\n"));
    assert_eq!(desk.count(&[&format!("s > {long}a")]), 2);
    assert_eq!(desk.csv(&["s < y"]), format!("s\n{long}b\n{long}a\n"));
}

#[test]
fn mistakes_get_their_cause_and_a_way_out() {
    let desk = Desk::with_file(EARTHQUAKES, &[]);
    desk.query(&["magnitude > 4"], &[])
        .failed(1)
        .says("\"mag\"");
    desk.query(&[], &["--select", "id,plcae"])
        .failed(1)
        .says("names are \"place\"");
    desk.query(&[], &["--sum", "place"])
        .failed(1)
        .says("only numbers");
    desk.query(&["mag"], &[]).failed(2).says("no comparison");
    desk.query(&["mag > 4,5"], &[]).failed(2).says("1234.5");
    desk.query(&["time > 03/04/2018"], &[])
        .failed(2)
        .says("2018-02-07");
    desk.query(&["place > 5"], &["--count"])
        .succeeded()
        .says("10 comes before 9");
    desk.run(&["query", "absent"]).failed(1);
    assert!(!desk.path("absent").exists());
}

#[test]
fn a_limit_takes_the_first_rows_of_the_file() {
    let desk = Desk::with("n,x\n3,0.1\n1,0.2\n2,0.4\n");
    assert_eq!(
        desk.query(&["n > 0"], &["--limit", "2"]).out,
        "n    x\n3  0.1\n1  0.2\n"
    );
    assert_eq!(
        desk.query(&["n > 0"], &["--limit", "2", "--sum", "x"]).out,
        "0.3\n"
    );
    assert_eq!(
        desk.query(&[], &["--limit", "0", "--format", "json"]).out,
        "[]\n"
    );
}

#[test]
fn formulas_stay_text_in_csv_unless_asked_for_raw() {
    let file = "=name,n\n=1+1,-5\n@cmd,-0.5\n-2+3,1\n+A1,2\n\" =A1\",3\n";
    let desk = Desk::with(file);
    assert_eq!(
        desk.csv(&[]),
        "'=name,n\n'=1+1,-5\n'@cmd,-0.5\n'-2+3,1\n'+A1,2\n\"' =A1\",3\n"
    );
    assert_eq!(desk.query(&[], &["--format", "csv", "--raw"]).out, file);
}

#[test]
fn control_characters_reach_no_terminal() {
    let desk = Desk::new();
    let text = "\x1b[2J\u{9b}\u{202e}";
    let printed = [
        desk.import(format!("a{text}\nb{text}\n"), &[]).succeeded(),
        desk.query(&[], &[]).succeeded(),
        desk.query(&[], &["--format", "json"]).succeeded(),
        desk.query(&["nothing = 1"], &[]).failed(1),
    ];
    for it in printed {
        assert!(!(it.out + &it.errors).contains(['\x1b', '\u{9b}', '\u{202e}']));
    }
    assert_eq!(desk.json()[0][format!("a{text}")], format!("b{text}"));
}

#[test]
fn and_joins_conditions_on_real_columns_and_else_is_part_of_a_value() {
    assert_eq!(
        Desk::with(misread("where-and.csv")).csv(&["net = us and mag > 5"]),
        "net,mag\nus,6.1\n"
    );
    let desk = Desk::with(
        "title,year,salt and pepper\nTom and Jerry,1940,\nTom,1990,1\nTom and year > 5,2000,\n\
         War or Peace,,2\nO'Neil,1950,\nis null,1960,\n",
    );
    for (condition, count) in [
        ("title = Tom and Jerry", 1),
        ("title = Tom and Jerry AND year < 1950 and year >= 1940", 1),
        ("title = Tom and year > 1990", 0),
        ("title = 'Tom and year > 5'", 1),
        ("title = \"Tom and year > 5\" and title != \"x\"", 1),
        ("title = O'Neil and title != 'x'", 1),
        ("title = War or Peace", 1),
        ("year > 0 and salt and pepper = 1", 1),
        ("title = is null", 1),
        ("year is null", 1),
        ("year IS NOT NULL and salt and pepper is null", 4),
        ("year is null and year > 0", 0),
    ] {
        let printed = desk.query(&[condition], &["--count"]);
        assert_eq!(
            (printed.out, &*printed.errors),
            (format!("{count}\n"), ""),
            "{condition}"
        );
    }
    desk.query(&["title = Tom and yaer > 5"], &[])
        .says("warning")
        .says("no column \"yaer\"");
    for (rest, word) in [
        ("and year between 5 and 7", "between"),
        ("and year IN(1,2)", "in"),
        ("or title like T%", "like"),
        ("and year not in (1)", "not"),
    ] {
        desk.query(&[&format!("title = Tom {rest}")], &[])
            .says(&format!("because \"{word}\" is no comparison"));
    }
    for sign in [" &&", " ||", ",", ";"] {
        desk.query(&[&format!("title = Tom{sign} year > 5")], &[])
            .says("\"year > 5\" was read as part of a value");
    }
}

#[test]
fn or_between_conditions_is_refused_by_name() {
    let desk = Desk::with(misread("where-and.csv"));
    for condition in [
        "net = us or mag > 5",
        "net = 'us' OR net = 'ak'",
        "mag is null or mag < 3",
        "mag > 1 and net = us or net is null",
        "(net = us or mag > 5)",
        "net = us and (mag < 3 or mag > 5)",
    ] {
        desk.query(&[condition], &[]).failed(2).says("\"or\"");
    }
    assert_eq!(desk.count(&["net = 'us or mag > 5'"]), 0);
}

#[test]
fn queries_run_side_by_side() {
    let desk = Desk::with_file(EARTHQUAKES, &[]);
    let answers = [
        ("mag >= 4.5", 85),
        ("mag < 0", 44),
        ("felt >= 0", 127),
        ("felt is null", 1580),
    ];
    std::thread::scope(|scope| {
        for (condition, count) in answers {
            let desk = &desk;
            scope.spawn(move || (0..15).for_each(|_| assert_eq!(desk.count(&[condition]), count)));
        }
    });
}

#[test]
fn a_query_whose_output_waits_keeps_no_other_waiting() {
    let rows: String = (0..200_000).map(|it| format!("{it},{it:x>40}\n")).collect();
    let file = format!("n,s\n{rows}");
    let desk = Desk::with(&file);
    // One answer is short enough to be held back, and the other is found twice.
    for (condition, rows, index) in [
        ("n >= 0", 200_000, "created"),
        ("n < 20000", 20_000, "used"),
    ] {
        let mut slow = Command::new(env!("CARGO_BIN_EXE_pbtree"))
            .args([
                "query",
                "db",
                "--where",
                condition,
                "--format",
                "csv",
                "--explain",
            ])
            .current_dir(&desk.0)
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        slow.stdout
            .as_mut()
            .unwrap()
            .read_exact(&mut [0; 4])
            .unwrap();
        assert_eq!(desk.count(&["n < 7"]), 7);
        let printed = Printed::from(slow.wait_with_output().unwrap()).succeeded();
        assert!(printed.out.lines().eq(file.lines().skip(1).take(rows)));
        printed.says(index).says(&format!("read {rows} of"));
    }
}
