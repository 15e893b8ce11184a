//! Packed leaves: what goes in comes out, and they are used where they pay.

use std::collections::BTreeMap;

use fastrand::Rng;
use pbtree_btree::*;
use pbtree_storage::{Disk, Storage};

type Records = BTreeMap<Vec<u8>, (Kind, Vec<u8>)>;

const ONLY: Prefix = Prefix(1);

struct Rig {
    store: Store,
    tree: Tree,
    owner: Owner,
    _directory: tempfile::TempDir,
}

impl Rig {
    fn with(records: &Records, packing: Packing) -> Self {
        let directory = tempfile::tempdir().unwrap();
        let draft = Disk::Mapped.draft(&directory.path().join("tree")).unwrap();
        Store::format(&*draft.file()).unwrap();
        let (store, tree) = Store::open(draft.file(), true, 0).unwrap();
        let owner = Owner { id: 1, packing };
        let mut writer = LeafWriter::new(&store, owner);
        for (key, &(kind, ref bytes)) in records {
            writer.push(key, Value { kind, bytes }).unwrap();
        }
        let (leaves, mut edit) = (writer.finish().unwrap(), Edit::new(&tree));
        edit.splice(ONLY, &KeyRange::default(), leaves).unwrap();
        Self {
            tree: store.commit(edit),
            store,
            owner,
            _directory: directory,
        }
    }

    fn change(&mut self, key: &[u8], value: Option<&(Kind, Vec<u8>)>) {
        let value = value.map(|&(kind, ref bytes)| Value { kind, bytes });
        let mut edit = Edit::new(&self.tree);
        edit.apply(ONLY, self.owner, &[(key, value)]).unwrap();
        self.tree = self.store.commit(edit);
    }

    fn leaves(&self) -> u64 {
        self.tree.count_leaves(0..self.tree.records()).unwrap()
    }

    fn needs_the_feature(&self) -> bool {
        let written = self.store.write_ahead(&self.tree).unwrap();
        let begun = (self.store).begin_checkpoint(Edit::new(&self.tree), written, Note::default());
        begun.unwrap().1.finish().unwrap();
        self.store.durable_features().contains(Features::PACKING)
    }

    fn check(&self, records: &Records) {
        let damage = self.store.audit(&self.tree).unwrap().run(&(), 1).unwrap();
        assert!(damage.is_empty(), "{damage:?}");
        let mut expected: Vec<_> = records.iter().collect();
        for (rank, &(key, &(kind, ref bytes))) in expected.iter().enumerate() {
            let is_same = |found: Value<'_>| found == Value { kind, bytes };
            assert_eq!(self.tree.get(ONLY, key, is_same).unwrap(), Some(true));
            let found = (self.tree).record_at(ONLY, rank as u64, |at, it| at == key && is_same(it));
            assert_eq!(found.unwrap(), Some(true));
            for near in [&key[..key.len() / 2], &KeyRange::after(key)] {
                let rank = expected.partition_point(|(key, _)| key[..] < *near);
                assert_eq!(self.tree.rank(ONLY, Some(near)).unwrap(), rank as u64);
            }
        }
        for way in [Direction::Forward, Direction::Backward] {
            let mut cursor = self.tree.cursor(ONLY, &KeyRange::default(), way).unwrap();
            for &(key, &(kind, ref bytes)) in &expected {
                assert!(cursor.advance().unwrap());
                assert_eq!(cursor.record(), (&key[..], Value { kind, bytes }));
                assert_eq!((cursor.key(), cursor.kind()), (&key[..], kind));
            }
            assert!(!cursor.advance().unwrap());
            expected.reverse();
        }
    }
}

/// Draws records from a few words, of lengths around those at which an entry changes its form.
struct Source {
    random: Rng,
    words: Vec<Vec<u8>>,
    stem: Vec<u8>,
    most_words: [usize; 2],
}

impl Source {
    fn new(seed: u64) -> Self {
        let mut random = Rng::with_seed(seed);
        let alphabets: [&[u8]; 3] = [b"etaoin ", &[0, 1, 254, 255], b"0123456789,"];
        let alphabet = alphabets[random.usize(..3)];
        let mut word = || {
            let letters = 0..random.usize(1..10);
            (letters.map(|_| alphabet[random.usize(..alphabet.len())])).collect()
        };
        Self {
            words: (0..30).map(|_| word()).collect(),
            stem: vec![b'/'; [0, 0, 10, 250, 3700][random.usize(..5)]],
            most_words: [
                [3, 8, 60][random.usize(..3)],
                [0, 3, 20, 100, 2000][random.usize(..5)],
            ],
            random,
        }
    }

    fn string(&mut self, most_words: usize) -> Vec<u8> {
        let mut string = Vec::new();
        let is_noise = self.random.u8(..16) == 0;
        for _ in 0..self.random.usize(..=most_words) {
            match is_noise || self.random.u8(..20) == 0 {
                true => string.extend(self.random.u32(..).to_le_bytes()),
                false => string.extend(&self.words[self.random.usize(..self.words.len())]),
            }
        }
        string
    }

    fn record(&mut self) -> (Vec<u8>, (Kind, Vec<u8>)) {
        let mut key = [self.stem.clone(), self.string(self.most_words[0])].concat();
        key.truncate(MAX_KEY_BYTES - 1);
        let mut value = self.string(self.most_words[1]);
        while !fits_inline(key.len(), value.len()) {
            value.pop();
        }
        let value = match self.random.u8(..20) {
            0 => (Kind::Marker, Vec::new()),
            1 => (Kind::Operand, value),
            2..=5 => (Kind::Inline, self.words[..4].concat()),
            _ => (Kind::Inline, value),
        };
        (key, value)
    }

    fn records(&mut self) -> Records {
        let record_bytes = self.stem.len() / 4 + 3 * (self.most_words[0] + self.most_words[1]);
        (0..200_000 / (record_bytes + 40))
            .map(|_| self.record())
            .collect()
    }
}

#[test]
fn any_records_come_out_as_they_went_in_and_so_do_their_changes() {
    let mut packed = 0;
    for seed in 0..80 {
        println!("seed {seed}");
        let mut source = Source::new(seed);
        let mut records = source.records();
        let mut rig = Rig::with(&records, [Packing::Keys, Packing::All][seed as usize % 2]);
        rig.check(&records);
        let keys: Vec<_> = records.keys().cloned().collect();
        let start = source.random.usize(..keys.len());
        for round in 0..400 {
            let (mut key, value) = source.record();
            // Changes to neighbours empty a group, or swell it.
            match seed / 2 % 4 {
                0 => key.clone_from(&keys[source.random.usize(..keys.len())]),
                1 => key.clone_from(&keys[(start + round) % keys.len()]),
                2 if keys[start].len() < 3000 => {
                    key = [&keys[start], &key[..key.len() % 9]].concat()
                }
                _ => {}
            }
            if source.random.u8(..3) == 0 || seed / 2 % 4 == 1 {
                rig.change(&key, None);
                records.remove(&key);
            } else if fits_inline(key.len(), value.1.len()) {
                rig.change(&key, Some(&value));
                records.insert(key, value);
            }
        }
        rig.check(&records);
        packed += usize::from(rig.needs_the_feature());
    }
    assert!(packed > 50, "only {packed} seeds had packed leaves");
}

fn records_of(count: u64, mut record: impl FnMut(u64) -> (Vec<u8>, Vec<u8>)) -> Records {
    let records = (0..count).map(&mut record);
    (records.map(|(key, value)| (key, (Kind::Inline, value)))).collect()
}

fn log_line(number: u64) -> (Vec<u8>, Vec<u8>) {
    let key = format!("logs/eu-west/frontend/{number:012}");
    let (user, bytes) = (number * 7919 % 1000, number * 31 % 5000);
    let line = format!("GET /api/users/{user}/orders HTTP/1.1 status=200 bytes={bytes}");
    (key.into(), line.into())
}

#[test]
fn each_step_of_packing_takes_fewer_leaves() {
    let records = records_of(20_000, log_line);
    let leaves = |packing| Rig::with(&records, packing).leaves();
    let plain = leaves(Packing::None);
    assert!(leaves(Packing::Keys) * 100 < plain * 68);
    assert!(leaves(Packing::All) * 100 < plain * 27);
}

#[test]
fn neighbours_that_repeat_a_value_keep_it_while_their_keys_grow() {
    let record = |number: u64| {
        let (mut key, _) = log_line(number);
        key.resize(key.len() + number as usize, b'.');
        (key, log_line(number / 7).1)
    };
    let records = records_of(2000, record);
    Rig::with(&records, Packing::All).check(&records);
}

#[test]
fn a_leaf_that_is_laid_out_like_the_last_gives_its_own_values() {
    // Leaves of equal keys and one value each have that value at the same offset.
    for neighbours in 5..25 {
        let record = |number: u64| {
            let mut key = vec![0; 900];
            Rng::with_seed(number).fill(&mut key);
            key[..2].copy_from_slice(&(number as u16).to_be_bytes());
            let word = ["left ", "lift "][(number / neighbours % 2) as usize];
            (key, word.repeat(400).into())
        };
        let records = records_of(600, record);
        Rig::with(&records, Packing::All).check(&records);
    }
}

#[test]
fn records_that_arrive_one_by_one_are_packed_too() {
    let records = records_of(20_000, log_line);
    let written = Rig::with(&records, Packing::All).leaves();
    for (stride, most_percent) in [(1, 115), (7919, 200)] {
        let mut rig = Rig::with(&Records::new(), Packing::All);
        for number in 0..20_000 {
            let (key, value) = log_line(number * stride % 20_000);
            rig.change(&key, Some(&(Kind::Inline, value)));
        }
        rig.check(&records);
        let leaves = rig.leaves();
        assert!(leaves * 100 < written * most_percent, "{leaves}, {written}");
    }
}

#[test]
fn leaves_stay_plain_where_packing_does_not_pay() {
    let mut random = Rng::with_seed(0);
    let mut noise = |len| (0..len).map(|_| random.u8(..)).collect::<Vec<_>>();
    let word = |number: u64| number.to_be_bytes().to_vec();
    let cases = [
        (records_of(50_000, |_| (noise(8), noise(8))), Packing::All),
        (records_of(5_000, |_| (noise(24), noise(150))), Packing::All),
        (records_of(50_000, |it| (word(it), word(it))), Packing::Keys),
        (records_of(100, log_line), Packing::All),
    ];
    for (records, packing) in cases {
        let rig = Rig::with(&records, packing);
        assert_eq!(rig.leaves(), Rig::with(&records, Packing::None).leaves());
        assert!(!rig.needs_the_feature());
    }
}

#[test]
fn compression_resumes_after_records_that_do_not_shrink() {
    let mut random = Rng::with_seed(0);
    let noisy = records_of(5_000, |number| {
        let value = (0..100).map(|_| random.u8(..)).collect();
        (format!("a{number}").into(), value)
    });
    let text = records_of(60_000, log_line);
    let leaves = |records: &Records| Rig::with(records, Packing::All).leaves();
    let apart = leaves(&noisy) + leaves(&text);
    let together = leaves(&noisy.into_iter().chain(text).collect());
    assert!(together * 100 < apart * 125, "{together}, {apart}");
}

#[test]
fn ids_at_the_end_of_keys_cost_no_more_than_their_bytes() {
    const RECORDS: u64 = 30_000;
    let mut random = Rng::with_seed(0);
    let mut bytes_with_ids_of = |id_bytes: usize| {
        let records = records_of(RECORDS, |number| {
            let (mut key, line) = log_line(number);
            key.extend(line);
            key.extend((0..id_bytes).map(|_| random.u8(..)));
            (key, Vec::new())
        });
        let rig = Rig::with(&records, Packing::All);
        rig.check(&records);
        rig.leaves() * PAGE_BYTES as u64
    };
    let without = bytes_with_ids_of(0);
    for id_bytes in [2, 16] {
        let added = bytes_with_ids_of(id_bytes) - without;
        assert!(
            added < RECORDS * id_bytes as u64 * 13 / 10,
            "{id_bytes}: {added}"
        );
    }
}
