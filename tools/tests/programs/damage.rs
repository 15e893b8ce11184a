//! `verify` and `salvage` on damaged files.

use std::fs;

use serde_json::Value;

use crate::samples::{Records, contents, crash_after_commits, key, open, partly_merged};
use crate::sandbox::{PAGE_BYTES, Sandbox};

/// Writes `db` with a byte flipped in each of `pages`, and in both headers for page 0, as `bad`.
fn damage(sandbox: &Sandbox, pages: &[u64]) {
    let mut bytes = sandbox.read("db");
    for &page in pages {
        let start = page as usize * PAGE_BYTES;
        match page {
            0 => bytes[..PAGE_BYTES].fill(0),
            _ => bytes[start + 3] ^= 0x10,
        }
    }
    sandbox.write("bad", bytes);
}

fn pages_where(sandbox: &Sandbox, wanted: impl Fn(&Value) -> bool) -> Vec<u64> {
    let tree = sandbox.json("pbtree-dump db tree", 0);
    let nodes = tree.as_array().unwrap().iter().filter(|node| wanted(node));
    nodes.map(|node| node["page"].as_u64().unwrap()).collect()
}

fn leaves_of(sandbox: &Sandbox, role: &str) -> Vec<u64> {
    pages_where(sandbox, |node| {
        node["level"] == 0 && node["partition"]["role"] == role
    })
}

/// The keys of the samples need no escape but this one.
fn is_within(key: &[u8], range: &Value) -> bool {
    let bound = |name: &str| range[name].as_str().map(|it| it.replace("\\x00", "\0"));
    bound("from").unwrap().as_bytes() <= key && bound("to").is_none_or(|to| key < to.as_bytes())
}

/// Salvages a file, checks that every difference from `truth` has been reported, and returns the
/// report and the records.
#[track_caller]
fn salvage(sandbox: &Sandbox, name: &str, truth: &Records) -> (Value, Records) {
    let _ = fs::remove_file(sandbox.path("copy"));
    let output = sandbox.run(&format!("pbtree-dump {name} salvage copy --json"));
    let report: Value =
        serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{output:?}"));
    assert_eq!(
        output.status.code(),
        Some(i32::from(report["whole"] == false))
    );
    let (tables, table) = (contents(sandbox, "copy"), &report["tables"][0]);
    assert_eq!(tables.len(), 1, "{report}");
    let copy = tables.into_values().next().unwrap();
    let is_reported = |key: &[u8], kind: &str| {
        table[kind]
            .as_array()
            .unwrap()
            .iter()
            .any(|it| is_within(key, it))
    };
    for key in truth.keys().filter(|key| !copy.contains_key(*key)) {
        assert!(
            is_reported(key, "lost") || is_reported(key, "stale"),
            "{} is lost: {report}",
            key.escape_ascii()
        );
    }
    for (key, _) in copy
        .iter()
        .filter(|(key, value)| truth.get(*key) != Some(value))
    {
        assert!(
            is_reported(key, "stale"),
            "{} is stale: {report}",
            key.escape_ascii()
        );
    }
    (report, copy)
}

#[test]
fn verify_lists_all_damage_with_its_table_and_keys() {
    let sandbox = Sandbox::new();
    partly_merged(&sandbox, "db", 6000);
    assert!(sandbox.ok("pbtree-dump db verify").starts_with("no damage"));
    let pages = [
        leaves_of(&sandbox, "final")[1],
        leaves_of(&sandbox, "run 1")[0],
        leaves_of(&sandbox, "delta")[0],
    ];
    damage(&sandbox, &pages);
    let report = sandbox.json("pbtree-dump bad verify", 1);
    let faults = report["damage"].as_array().unwrap();
    assert_eq!(faults.len(), 3, "{report}");
    for page in pages {
        let fault = faults.iter().find(|fault| fault["page"] == page).unwrap();
        let (held, affected) = (
            sandbox.json(&format!("pbtree-dump db page {page}"), 0),
            &fault["affects"][0],
        );
        assert_eq!(affected["partition"], held["partition"]);
        assert_eq!(affected["partition"]["table"], "events");
        let mut keys = held["records"]
            .as_array()
            .unwrap()
            .iter()
            .map(|it| it["key"].as_str().unwrap());
        assert!(keys.all(|key| is_within(key.as_bytes(), &affected["keys"])));
        assert!(
            sandbox
                .output(&format!("pbtree-dump bad page {page}"), 1)
                .contains("checksum")
        );
    }
    sandbox.fails("pbtree-dump bad records", 1, "damaged at page");
}

#[test]
fn whichever_page_is_damaged_verify_notices_and_salvage_tells_the_truth() {
    let sandbox = Sandbox::new();
    let truth = partly_merged(&sandbox, "db", 4000);
    for page in 0..(sandbox.read("db").len() / PAGE_BYTES) as u64 {
        let kind = sandbox.json(&format!("pbtree-dump db page {page}"), 0)["kind"].to_string();
        damage(&sandbox, &[page]);
        sandbox.output("pbtree-dump bad verify", i32::from(!kind.contains("free")));
        if !kind.contains("free") {
            let (report, copy) = salvage(&sandbox, "bad", &truth);
            let exact = truth
                .iter()
                .filter(|(key, value)| copy.get(*key) == Some(value));
            assert!(exact.count() >= truth.len() - 300, "page {page}: {report}");
        }
    }
}

#[test]
fn without_headers_salvage_finds_the_root_but_cannot_vouch_for_it() {
    let sandbox = Sandbox::new();
    let truth = partly_merged(&sandbox, "db", 6000);
    damage(&sandbox, &[0]);
    sandbox.fails("pbtree scan bad", 1, "pbtree");
    assert!(
        sandbox
            .output("pbtree-dump bad verify", 1)
            .contains("both headers are lost")
    );
    let (report, copy) = salvage(&sandbox, "bad", &truth);
    assert!(copy == truth);
    assert_eq!(
        (&report["lost_commits"], &report["tables"][0]["name"]),
        (&true.into(), &"events".into())
    );
}

#[test]
fn salvage_from_an_older_root_says_that_commits_may_be_missing() {
    let sandbox = Sandbox::new();
    let older = partly_merged(&sandbox, "db", 6000);
    // A load commits with one checkpoint, which leaves the pages of the one before as they are.
    let table = open(&sandbox, "db").table("events").unwrap();
    let mut loader = table.loader().unwrap();
    loader.push("last", "value").unwrap();
    loader.commit().unwrap();
    drop(table);
    damage(&sandbox, &[0, pages_where(&sandbox, |_| true)[0]]);
    assert!(salvage(&sandbox, "bad", &older).1 == older);
    let report = sandbox.output("pbtree-dump bad salvage second", 1);
    assert!(report.contains("commits may be missing"), "{report}");
}

#[test]
fn without_headers_the_format_and_the_need_for_a_log_are_unknown() {
    let sandbox = Sandbox::new();
    sandbox.ok("pbtree put db key value");
    assert_eq!(sandbox.json("pbtree-dump db", 0)["format_version"], 1);
    damage(&sandbox, &[0]);
    assert!(sandbox.json("pbtree-dump bad", 1)["format_version"].is_null());
    let summary = sandbox.output("pbtree-dump bad", 1);
    assert!(summary.contains("format unknown") && summary.contains("log     unknown"));
    assert!(
        !sandbox
            .output("pbtree-dump bad wal", 1)
            .contains("needs no log")
    );
}

#[test]
fn salvage_finds_the_leaves_of_a_lost_branch() {
    let sandbox = Sandbox::new();
    let mut truth = Records::from_iter((0..16_000).map(|number| (key(number), vec![b'v'; 1000])));
    let table = open(&sandbox, "db").table("events").unwrap();
    let mut loader = table.loader().unwrap();
    truth
        .iter()
        .for_each(|(key, value)| loader.push(key, value).unwrap());
    loader.commit().unwrap();
    table.delete_range(key(8000)..key(8100)).unwrap();
    truth.retain(|it, _| !(key(8000)..key(8100)).contains(it));
    drop(table);
    let branches = pages_where(&sandbox, |node| node["level"] != 0);
    assert!(branches.len() > 3);
    for (index, &branch) in branches.iter().enumerate() {
        damage(&sandbox, &[branch]);
        let (report, copy) = salvage(&sandbox, "bad", &truth);
        assert!(
            copy == truth && report["tables"][0]["name"] == "events",
            "{report}"
        );
        assert!(index > 0 || report["whole"] == true, "{report}");
    }
}

#[test]
fn a_lost_root_or_a_catalog_with_an_older_copy_brings_back_no_ghost() {
    let sandbox = Sandbox::new();
    let mut truth = partly_merged(&sandbox, "db", 6000);
    // This commit frees the catalog's leaf, and nothing comes after it to reuse the page.
    sandbox.ok("pbtree put db last value");
    truth.insert("last".into(), "value".into());
    for page in [
        leaves_of(&sandbox, "catalog")[0],
        pages_where(&sandbox, |_| true)[0],
    ] {
        damage(&sandbox, &[page]);
        let (report, copy) = salvage(&sandbox, "bad", &truth);
        assert!(
            copy == truth && report["tables"][0]["name"] == "events",
            "page {page}: {report}"
        );
    }
}

#[test]
fn salvage_tells_the_truth_about_a_file_cut_short_or_damaged_all_over() {
    let sandbox = Sandbox::new();
    let truth = partly_merged(&sandbox, "db", 4000);
    let whole = sandbox.read("db");
    for eighths in 2..8 {
        sandbox.write("bad", &whole[..whole.len() * eighths / 8 + 5]);
        assert!(
            sandbox
                .output("pbtree-dump bad verify", 1)
                .contains("cut short")
        );
        assert!(salvage(&sandbox, "bad", &truth).1.len() > truth.len() / 8);
    }
    let landmarks = [
        0,
        pages_where(&sandbox, |_| true)[0],
        leaves_of(&sandbox, "catalog")[0],
        leaves_of(&sandbox, "table of contents")[0],
    ];
    for seed in 0..16 {
        println!("seed {seed}");
        let mut random = fastrand::Rng::with_seed(seed);
        let chosen = (0..4)
            .filter(|bit| seed >> bit & 1 == 1)
            .map(|bit| landmarks[bit]);
        let others = (0..(whole.len() / PAGE_BYTES) as u64)
            .filter(|page| !landmarks.contains(page) && random.u8(..8) == 0);
        damage(&sandbox, &chosen.chain(others).collect::<Vec<_>>());
        sandbox.output("pbtree-dump bad verify", 1);
        salvage(&sandbox, "bad", &truth);
    }
}

#[test]
fn a_missing_or_damaged_log_costs_only_its_commits() {
    let sandbox = Sandbox::new();
    let checkpointed = partly_merged(&sandbox, "db", 6000);
    crash_after_commits(&sandbox, &mut checkpointed.clone());
    let mut log = sandbox.read("crashed-log");
    let first_record = log.windows(6).position(|it| it == b"logged").unwrap();
    log[first_record] ^= 1;
    sandbox.write("crashed-log", log);
    for cause in ["no longer whole", "is missing"] {
        assert!(
            sandbox
                .output("pbtree-dump crashed verify", 1)
                .contains(cause)
        );
        sandbox.fails("pbtree-dump crashed wal", 1, cause);
        let (report, copy) = salvage(&sandbox, "crashed", &checkpointed);
        assert!(copy == checkpointed && report["lost_commits"] == true);
        let _ = fs::remove_file(sandbox.path("crashed-log"));
    }
}

#[test]
fn a_log_that_cannot_be_opened_costs_only_its_commits() {
    let sandbox = Sandbox::new();
    let checkpointed = partly_merged(&sandbox, "db", 6000);
    crash_after_commits(&sandbox, &mut checkpointed.clone());
    fs::remove_file(sandbox.path("crashed-log")).unwrap();
    fs::create_dir(sandbox.path("crashed-log")).unwrap();
    let (report, copy) = salvage(&sandbox, "crashed", &checkpointed);
    assert!(copy == checkpointed && report["lost_commits"] == true);
    assert!(
        sandbox
            .output("pbtree-dump crashed verify", 1)
            .contains("of the log")
    );
}
