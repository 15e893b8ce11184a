//! A memtable reads as a map, in each of its versions.

use std::collections::BTreeMap;

use pbtree_btree::{Direction, KeyRange, Memtable, Store, Tree, Value};
use pbtree_storage::{SimulatedDisk, Storage};

type Model = BTreeMap<Vec<u8>, Option<Vec<u8>>>;

fn value_of(value: &Option<Vec<u8>>) -> Value<'_> {
    value.as_deref().map_or(Value::MARKER, Value::inline)
}

fn check_range(table: &Memtable, model: &Model, range: &KeyRange, beside: &Tree) {
    let within = model.iter().filter(|(key, _)| range.contains(key));
    let mut expected = Vec::from_iter(within.map(|(key, value)| (&key[..], value_of(value))));
    for direction in [Direction::Forward, Direction::Backward] {
        assert_eq!(table.first(range, direction), expected.first().copied());
        let mut cursor = table.cursor(beside, range, direction);
        for &record in &expected {
            assert!(cursor.advance().unwrap());
            assert_eq!((cursor.record(), cursor.key()), (record, record.0));
        }
        assert!(!cursor.advance().unwrap());
        expected.reverse();
    }
}

#[test]
fn every_version_agrees_with_a_map() {
    let file = SimulatedDisk::volatile()
        .draft("tree".as_ref())
        .unwrap()
        .file();
    Store::format(&*file).unwrap();
    let (_store, empty) = Store::open(file, true, 0).unwrap();
    for seed in 0..12 {
        let mut random = fastrand::Rng::with_seed(seed);
        let (mut table, mut model, mut versions) = (Memtable::default(), Model::new(), Vec::new());
        let (stem, longest) = (
            [0, 6, 2040][seed as usize % 3],
            [8, 200, 2048][seed as usize / 3 % 3],
        );
        let any_key = |random: &mut fastrand::Rng, round: u32| {
            let mut key = vec![7; stem];
            match seed >= 9 {
                true => key.extend(round.to_be_bytes()),
                false => key.extend((0..random.usize(..6)).map(|_| random.u8(..5))),
            }
            key
        };
        for round in 0..1500u32 {
            let key = any_key(&mut random, round);
            let value = (random.u8(..5) > 0).then(|| vec![round as u8; random.usize(..=longest)]);
            if round % 401 == 400 {
                // A successor that is given up has taken the next place in the list.
                table.clone().insert(&key, Value::inline(b"lost")).unwrap();
            }
            table.insert(&key, value_of(&value)).unwrap();
            model.insert(key, value);
            if round % 211 == 0 || round == 1499 {
                versions.push((table.clone(), model.clone()));
            }
        }
        for (table, model) in versions {
            check_range(&table, &model, &KeyRange::default(), &empty);
            for _ in 0..40 {
                let [low, high] = [random.u32(..1500), random.u32(..1500)];
                let [low, high] = [low, high].map(|round| any_key(&mut random, round));
                assert_eq!(table.get(&low), model.get(&low).map(value_of));
                let range = KeyRange::new(&low, random.bool().then_some(&high[..]));
                check_range(&table, &model, &range, &empty);
            }
            let records = model.iter().map(|(key, value)| (&key[..], value_of(value)));
            assert!(records.clone().all(|it| table.get(it.0) == Some(it.1)));
            assert!(records.eq(table.records()));
            assert_eq!(table.count(), model.len() as u64);
        }
    }
}
