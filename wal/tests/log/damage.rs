//! Files that no crash could have left.

use fastrand::Rng;
use pbtree_storage::Operation;

use crate::*;

/// A log whose records were synced one by one, and wrap around the ring if `wraps`.
fn synced_log(wraps: bool) -> (SimulatedDisk, Records) {
    let (disk, log) = create(4096);
    for _ in 0..if wraps { 7 } else { 0 } {
        append(&log, &[9; 1024], true);
        log.release(log.end());
    }
    let records = [0, 8, 600, 96, 304, 40].map(|len| append(&log, &vec![len as u8; len], true));
    (disk, records.into())
}

fn offset_of(position: Position) -> u64 {
    RING_OFFSET + position.0 % 4096
}

fn damage_offset(outcome: Result<Records, Error>) -> u64 {
    match outcome {
        Err(Error::Corrupt { offset, .. }) => offset,
        other => panic!("expected damage, found {other:?}"),
    }
}

fn holding(bytes: &[u8]) -> SimulatedDisk {
    let disk = SimulatedDisk::new();
    disk.write_file(PATH, bytes);
    disk
}

/// A frame with valid checksums, built from the documented layout.
fn forge_frame(id: u64, position: u64, unsynced: u32, len: u32, record: &[u8]) -> Vec<u8> {
    let mut frame = (position ^ id).to_le_bytes().to_vec();
    frame.extend(
        [unsynced, len, crc32fast::hash(record)]
            .map(u32::to_le_bytes)
            .concat(),
    );
    frame.extend(crc32fast::hash(&[&id.to_le_bytes()[..], &frame].concat()).to_le_bytes());
    frame
}

fn forge_header(capacity_bytes: u64, version: u32) -> Vec<u8> {
    let mut header = [*b"pbtreLOG", ID.to_le_bytes(), capacity_bytes.to_le_bytes()].concat();
    header.extend(version.to_le_bytes());
    header.extend(crc32fast::hash(&header).to_le_bytes());
    header.resize(RING_OFFSET as usize, 0);
    header
}

#[test]
fn file_has_the_documented_layout() {
    let (disk, log) = create(8192);
    append(&log, b"one", false);
    append(&log, b"two", true);
    let expected = [
        forge_header(8192, 1),
        forge_frame(ID, 0, 0, 3, b"one"),
        b"one\0\0\0\0\0".to_vec(),
        forge_frame(ID, 32, 32, 3, b"two"),
        b"two\0\0\0\0\0".to_vec(),
    ];
    assert!(
        disk.read_file(PATH)
            .unwrap()
            .starts_with(&expected.concat())
    );
}

#[test]
fn log_cut_at_any_byte_gives_every_record_before_the_cut() {
    let (disk, records) = synced_log(false);
    let bytes = disk.read_file(PATH).unwrap();
    for cut in 0..bytes.len() {
        let outcome = replay(&holding(&bytes[..cut]), Position::START);
        if cut < 32 {
            assert_eq!(damage_offset(outcome), 0);
            continue;
        }
        let ends = (records.iter()).map(|(at, record)| offset_of(*at) as usize + record.len());
        let before_cut = ends.filter(|end| end + FRAME_BYTES <= cut).count();
        let found = outcome.unwrap();
        assert!(
            found.len() >= before_cut && records.starts_with(&found),
            "cut {cut}"
        );
    }
}

#[test]
fn wrapped_log_cut_before_its_later_records_is_damage() {
    let (disk, records) = synced_log(true);
    let bytes = disk.read_file(PATH).unwrap();
    for cut in offset_of(records[5].0) as usize + FRAME_BYTES..bytes.len() {
        let offset = damage_offset(replay(&holding(&bytes[..cut]), records[0].0));
        assert!(records.iter().any(|record| offset_of(record.0) == offset));
    }
}

#[test]
fn flipped_bit_is_reported_at_its_record_unless_that_could_be_a_torn_tail() {
    for wraps in [false, true] {
        let (disk, records) = synced_log(wraps);
        let bytes = disk.read_file(PATH).unwrap();
        for (index, (start, record)) in records.iter().enumerate() {
            for bit in 0..(FRAME_BYTES + record.len()) as u64 * 8 {
                let (image, offset) = (disk.kill(), offset_of(Position(start.0 + bit / 8)));
                let flipped = bytes[offset as usize] ^ 1 << (bit % 8);
                image.patch_file(PATH, &[flipped], offset).unwrap();
                let outcome = replay(&image, records[0].0);
                if index == records.len() - 1 {
                    assert_eq!(outcome.unwrap(), records[..index]);
                } else {
                    assert_eq!(damage_offset(outcome), offset_of(*start));
                }
            }
        }
    }
}

#[test]
fn flipped_bit_in_the_header_is_damage() {
    for bit in 0..32 * 8 {
        let mut bytes = forge_header(4096, 1);
        bytes[bit / 8] ^= 1 << (bit % 8);
        assert_eq!(damage_offset(replay(&holding(&bytes), Position::START)), 0);
    }
}

#[test]
fn long_zeroed_stretch_is_damage() {
    let (disk, log) = create(4 << 20);
    for _ in 0..3 {
        append(&log, &vec![1; 700_000], true);
    }
    disk.patch_file(PATH, &vec![0; 1 << 20], RING_OFFSET)
        .unwrap();
    assert_eq!(damage_offset(replay(&disk, Position::START)), RING_OFFSET);
}

#[test]
fn replay_from_an_overwritten_position_is_damage_even_if_nothing_was_synced() {
    let (disk, log) = create(4096);
    for _ in 0..5 {
        log.release(log.end());
        append(&log, &[1; 1000], false);
    }
    assert_eq!(damage_offset(replay(&disk, Position::START)), RING_OFFSET);
}

#[test]
fn another_databases_log_is_foreign() {
    let (disk, _log) = create_with_id(ID + 1, 4096);
    assert!(matches!(
        replay(&disk, Position::START),
        Err(Error::Foreign)
    ));
}

#[test]
fn imitations_inside_records_are_neither_replayed_nor_believed() {
    // The imitator knows the layout and where each byte lands, but must guess the id.
    for (guess, fooled) in [(0, false), (ID ^ 1 << 63, false), (ID, true)] {
        let (disk, log) = create(4096);
        let mut record = forge_frame(guess, 4096 + 24, 0, 0, b"");
        record.resize(1000, 0);
        append(&log, &record, true);
        let torn = disk.kill();
        torn.patch_file(PATH, &[0; FRAME_BYTES], RING_OFFSET)
            .unwrap();
        assert_eq!(replay(&torn, Position::START).is_err(), fooled);

        log.release(log.end());
        for len in [1000, 1000, 1024] {
            append(&log, &vec![0; len], true);
        }
        assert_eq!(!replay(&disk, log.end()).unwrap().is_empty(), fooled);
    }
}

#[test]
fn newer_version_is_not_taken_for_damage() {
    let outcome = replay(&holding(&forge_header(0, 2)), Position::START);
    assert!(matches!(outcome, Err(Error::NewerFormat(2))));
}

#[test]
fn impossible_fields_with_valid_checksums_are_refused() {
    for (capacity_bytes, version) in [(0, 1), (4097, 1), (1 << 40, 1), (4096, 0)] {
        let disk = holding(&forge_header(capacity_bytes, version));
        assert_eq!(damage_offset(replay(&disk, Position::START)), 0);
    }
    for from in [3, u64::MAX - 7] {
        damage_offset(replay(&holding(&forge_header(4096, 1)), Position(from)));
    }
    for (unsynced, len) in [(0, u32::MAX), (0, 1 << 28), (u32::MAX, 0)] {
        let file = [
            forge_header(1 << 30, 1),
            forge_frame(ID, 0, unsynced, len, b""),
        ];
        assert_eq!(
            replay(&holding(&file.concat()), Position::START).unwrap(),
            []
        );
    }
}

#[test]
fn scribbles_never_change_a_record_that_is_replayed() {
    let (disk, records) = synced_log(true);
    let bytes = disk.read_file(PATH).unwrap();
    for seed in 0..3000 {
        let (image, mut rng) = (disk.kill(), Rng::with_seed(seed));
        for _ in 0..rng.u8(1..4) {
            let len = rng.usize(1..600);
            let mut scribble = bytes[rng.usize(..bytes.len() - len)..][..len].to_vec();
            if rng.bool() {
                rng.fill(&mut scribble);
            }
            image.patch_file(PATH, &scribble, rng.u64(..8192)).unwrap();
        }
        match replay(&image, records[0].0) {
            Ok(found) => assert!(records.starts_with(&found), "seed {seed}"),
            Err(error) => assert!(matches!(error, Error::Corrupt { .. }), "seed {seed}"),
        }
    }
}

#[test]
fn failed_read_is_an_error_and_never_the_end_of_the_log() {
    let (disk, records) = synced_log(true);
    for nth in 0.. {
        let image = disk.kill();
        let file = image.open(PATH.as_ref(), Access::Read).unwrap();
        image.fail_once(Operation::Read, nth);
        let count = Replay::open(file, ID, records[0].0).and_then(|mut replay| {
            let steps =
                std::iter::from_fn(|| replay.next().map(|next| next.map(|_| 1)).transpose());
            steps.sum::<Result<usize, _>>()
        });
        if image.faults_injected() == 0 {
            assert_eq!(count.unwrap(), records.len());
            break;
        }
        assert!(matches!(count, Err(Error::Io(_))), "read {nth}");
    }
}
