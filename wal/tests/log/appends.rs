//! Appending when nothing crashes.

use std::io::ErrorKind;

use pbtree_storage::Operation;

use crate::*;

#[test]
fn records_of_every_size_come_back_lap_after_lap() {
    let (disk, log) = create(4096);
    for len in 0..=1024 {
        let from = log.end();
        log.release(from);
        let records = [len, 1024 - len].map(|len| append(&log, &vec![len as u8; len], false));
        assert_eq!(replay(&disk, from).unwrap(), records);
    }
    assert_eq!(disk.used_bytes(), RING_OFFSET + 4096);
    assert!(matches!(log.append(&[0; 1025], true), Err(Error::TooLarge)));
}

#[test]
fn records_longer_than_a_read_come_back() {
    let (disk, log) = create(4 << 20);
    let records = [200_000, 1 << 20, 5, 100_000].map(|len| append(&log, &vec![7; len], true));
    assert!(replay(&disk, Position::START).unwrap() == records);
}

#[test]
fn full_ring_writes_nothing_until_it_is_released() {
    let (disk, log) = create(4096);
    let records = [1, 2, 3, 4].map(|byte| append(&log, &[byte; 1000], true));
    assert_eq!(log.used_bytes(), log.capacity_bytes());
    let writes = disk.count(Operation::Write);
    assert!(matches!(log.append(b"", true), Err(Error::Full)));
    assert_eq!(disk.count(Operation::Write), writes);
    assert_eq!(replay(&disk, Position::START).unwrap(), records);

    log.release(records[1].0);
    log.release(Position::START);
    assert_eq!(log.used_bytes(), 3072);
    append(&log, &[5; 1000], true);
    log.release(Position(u64::MAX));
    assert_eq!(log.used_bytes(), 0);
}

#[test]
fn only_durable_appends_sync() {
    let (_, log) = create(4096);
    append(&log, b"buffered", false);
    assert_eq!(log.syncs(), 0);
    append(&log, b"durable", true);
    assert_eq!(log.syncs(), 1);
}

#[test]
fn file_starts_small_and_seldom_changes_its_length() {
    let (disk, log) = create(32 << 20);
    let mut lengths = Vec::new();
    for _ in 0..4000 {
        append(&log, &[1; 1000], true);
        lengths.push(disk.used_bytes());
    }
    lengths.dedup();
    assert_eq!(lengths[0], RING_OFFSET + (64 << 10));
    assert!(lengths.len() <= 8, "{lengths:?}");
}

#[test]
fn a_stream_grows_the_file_in_few_writes_and_fills_a_disk_to_its_last_page() {
    let (disk, log) = create(32 << 20);
    disk.set_capacity(Some(4200 << 10));
    // Each takes 1 KiB, and the header 4.
    let records: Records = (0..4196)
        .map(|n| append(&log, &[n as u8; 1000], false))
        .collect();
    let writes_of_zeros = disk.count(Operation::Write) - records.len() as u64;
    assert!(writes_of_zeros < 4196 / 4 / 4, "{writes_of_zeros}");
    let refused = log.append(b"refused", false);
    assert!(matches!(refused, Err(Error::Io(error)) if error.kind() == ErrorKind::StorageFull));
    assert!(replay(&disk, Position::START).unwrap() == records);
}

#[test]
fn full_disk_refuses_a_record_cleanly_and_takes_more_once_there_is_room() {
    let (disk, log) = create(1 << 20);
    disk.set_capacity(Some(200 << 10));
    // Each takes 1 KiB, and the header 4.
    let mut records: Records = (0..196).map(|n| append(&log, &[n; 1000], true)).collect();
    let refused = log.append(b"refused", true);
    assert!(matches!(refused, Err(Error::Io(error)) if error.kind() == ErrorKind::StorageFull));
    disk.set_capacity(None);
    records.push(append(&log, b"taken", true));
    assert!(replay(&disk.crash(0), Position::START).unwrap() == records);
}

#[test]
fn creation_refuses_an_impossible_capacity_and_a_used_file() {
    for (contents, capacity_bytes) in [("", 0), ("", 4095), ("", u64::MAX), ("used", 4096)] {
        let disk = SimulatedDisk::new();
        disk.write_file(PATH, contents.as_bytes());
        let file = disk.open(PATH.as_ref(), Access::Write).unwrap();
        let refused = Log::create(file, ID, capacity_bytes);
        assert!(matches!(refused, Err(Error::Io(e)) if e.kind() == ErrorKind::InvalidInput));
        assert_eq!(disk.read_file(PATH).unwrap(), contents.as_bytes());
    }
}

#[test]
fn threads_keep_their_own_order_and_lose_nothing() {
    let (disk, log) = create(1 << 20);
    std::thread::scope(|scope| {
        for thread in 0..8 {
            let log = &log;
            scope.spawn(move || (0..200).for_each(|n| _ = log.append(&[thread, n], true).unwrap()));
        }
    });
    let mut counts = [0; 8];
    for (_, record) in replay(&disk.crash(0), Position::START).unwrap() {
        assert_eq!(record[1], counts[usize::from(record[0])]);
        counts[usize::from(record[0])] += 1;
    }
    assert_eq!(counts, [200; 8]);
}
