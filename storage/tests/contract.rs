//! What every back end promises, checked on the real disk and the simulated ones alike.

use std::io::ErrorKind;
use std::path::Path;
use std::sync::Arc;

use fastrand::Rng;
use pbtree_storage::{Access, Disk, File, Overlay, SimulatedDisk, Storage};

fn on_each_back_end(check: impl Fn(&dyn Storage, &Path)) {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("file");
    check(&Disk::Unmapped, &path);
    check(&SimulatedDisk::new(), &path);
    check(&SimulatedDisk::volatile(), &path);
}

fn refusal(storage: &dyn Storage, path: &Path, access: Access) -> Option<ErrorKind> {
    storage.open(path, access).err().map(|error| error.kind())
}

/// Changes `file`, which holds `model`, at random, and compares the two after each step.
fn compare_with_vector(file: &dyn File, mut model: Vec<u8>, seed: u64) {
    let mut rng = Rng::with_seed(seed);
    for _ in 0..60 {
        let unit = [1, 4096, 1 << 18][rng.usize(..3)];
        let offset = rng.usize(..600_000) / unit * unit;
        if rng.u8(..5) == 0 {
            file.resize(offset as u64).unwrap();
            model.resize(offset, 0);
        } else {
            let bytes = vec![rng.u8(1..); rng.usize(1..20_000)];
            file.write_at(&bytes, offset as u64).unwrap();
            model.resize(model.len().max(offset + bytes.len()), 0);
            model[offset..][..bytes.len()].copy_from_slice(&bytes);
        }
        assert_eq!(file.size().unwrap(), model.len() as u64, "seed {seed}");
        let start = rng.usize(..=model.len());
        let mut read = vec![0xEE; model.len() - start];
        file.read_at(&mut read, start as u64).unwrap();
        assert!(read == model[start..], "seed {seed}");
        let past_end = file.read_at(&mut [0], model.len() as u64).unwrap_err();
        assert_eq!(past_end.kind(), ErrorKind::UnexpectedEof, "seed {seed}");
    }
    assert!(file.write_at(b"far", u64::MAX - 1).is_err());
    assert!(file.read_at(&mut [0; 3], u64::MAX - 1).is_err());
}

#[test]
fn file_behaves_as_a_vector_of_bytes() {
    on_each_back_end(|storage, path| {
        for seed in 0..10 {
            compare_with_vector(&*storage.draft(path).unwrap().file(), Vec::new(), seed);
        }
    });
}

#[test]
fn expected_growth_changes_no_byte_and_adds_at_most_zeros_up_to_its_end() {
    on_each_back_end(|storage, path| {
        for end in [1 << 19, 1 << 20, 3 << 20, 4 << 20] {
            let file = storage.draft(path).unwrap().file();
            file.write_at(&vec![7; 1 << 20], 0).unwrap();
            file.expect_growth(4096..end);
            let size = file.size().unwrap();
            assert!((1 << 20..=end.max(1 << 20)).contains(&size), "{size}");
            let mut bytes = vec![1; size as usize];
            file.read_at(&mut bytes, 0).unwrap();
            let (old, new) = bytes.split_at(1 << 20);
            assert!(old.iter().all(|&it| it == 7) && new.iter().all(|&it| it == 0));
        }
    });
}

#[test]
fn overlay_behaves_as_a_file_and_leaves_its_base_alone() {
    for seed in 0..30 {
        let mut bytes = vec![0; 300_000 + seed as usize];
        Rng::with_seed(seed).fill(&mut bytes);
        let disk = SimulatedDisk::new();
        disk.write_file("base", &bytes);
        let overlay = Overlay::new(disk.open("base".as_ref(), Access::Write).unwrap());
        compare_with_vector(&overlay, bytes.clone(), seed);
        overlay.sync().unwrap();
        assert!(disk.read_file("base").unwrap() == bytes, "seed {seed}");
    }
}

#[test]
fn readers_share_a_file_and_a_writer_has_it_alone() {
    on_each_back_end(|storage, path| {
        let blocked = Some(ErrorKind::WouldBlock);
        let draft = storage.draft(path).unwrap();
        let writer = draft.file();
        draft.publish().unwrap();
        assert_eq!(refusal(storage, path, Access::Read), blocked);
        assert_eq!(refusal(storage, path, Access::Write), blocked);
        drop(writer);

        let mut readers: Vec<Arc<dyn File>> = Vec::new();
        readers.resize_with(2, || storage.open(path, Access::Read).unwrap());
        while let Some(reader) = readers.pop() {
            assert!(reader.write_at(b"x", 0).is_err() && reader.resize(1).is_err());
            assert_eq!(refusal(storage, path, Access::Write), blocked);
        }
        assert_eq!(refusal(storage, path, Access::Write), None);
    });
}

#[test]
fn draft_has_no_name_until_published_and_replaces_nothing() {
    on_each_back_end(|storage, path| {
        let missing = Some(ErrorKind::NotFound);
        let (first, second) = (storage.draft(path).unwrap(), storage.draft(path).unwrap());
        assert_eq!(refusal(storage, path, Access::Read), missing);
        assert_eq!(storage.resolve(path).err().map(|e| e.kind()), missing);
        first.publish().unwrap();
        let taken = second.publish().unwrap_err();
        assert_eq!(taken.kind(), ErrorKind::AlreadyExists);
        storage.remove(path).unwrap();
        assert_eq!(storage.remove(path).err().map(|e| e.kind()), missing);
    });
}
