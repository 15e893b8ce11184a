//! Long reads and merges of runs whose records have one shape, with a few others among them.

use std::collections::BTreeMap;

use fastrand::Rng;
use pbtree::{Combine, Table, TableOptions};
use pbtree_tests::{POLICIES, RULES, combined, contents, for_each_seed, small_options};

struct Runs {
    rng: Rng,
    rule: Option<Combine>,
    keys: Vec<Vec<u8>>,
    value_len: usize,
    model: BTreeMap<Vec<u8>, Vec<u8>>,
}

impl Runs {
    fn new(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let rule = RULES.get(seed as usize / 4 % 6).copied();
        let key_len = rng.choice([2, 5, 8, 8, 8, 9, 16, 24]).unwrap();
        // Keys spread evenly, or lie in crowds, or come as twins that differ in one late bit.
        let crowds = rng.choice([1, 3, 256, 256]).unwrap();
        let mut keys = Vec::new();
        for _ in 0..rng.usize(300..6000) {
            let mut key = Vec::from_iter((0..key_len).map(|_| rng.u8(..)));
            key[0] = 255 - rng.usize(..crowds) as u8;
            keys.push(key.clone());
            if rng.u8(..8) == 0 {
                key[rng.choice([7.min(key_len - 1), key_len - 1]).unwrap()] ^= 1;
                keys.push(key);
            }
        }
        let value_len = match rule {
            Some(Combine::Sum) => 8,
            _ => rng.choice([0, 3, 8, 20]).unwrap(),
        };
        Self {
            rng,
            rule,
            keys,
            value_len,
            model: BTreeMap::new(),
        }
    }

    fn key(&mut self) -> Vec<u8> {
        self.keys[self.rng.usize(..self.keys.len())].clone()
    }

    fn load(&mut self, table: &Table) {
        let rule = self.rule.filter(|_| self.rng.u8(..4) > 0);
        let is_odd = self.rng.u8(..10) == 0;
        let mut loader = table.loader().unwrap();
        for _ in 0..self.rng.choice([20, 1000, 3000]).unwrap() {
            let mut key = self.key();
            key.extend(is_odd.then_some(0));
            let mut value = Vec::from_iter((0..self.value_len).map(|_| self.rng.u8(..)));
            match rule {
                Some(_) => loader.add(&key, &value).unwrap(),
                None => loader.push(&key, &value).unwrap(),
            }
            if let Some((rule, old)) = rule.zip(self.model.get(&key)) {
                value = combined(rule, old, &value);
            }
            self.model.insert(key, value);
        }
        loader.commit().unwrap();
    }

    /// Deletes a few records, and gives a few a large value.
    fn disturb(&mut self, table: &Table) {
        for _ in 0..self.rng.usize(..6) {
            let key = self.key();
            if self.rule == Some(Combine::Sum) || self.rng.bool() {
                table.delete(&key).unwrap();
                self.model.remove(&key);
            } else {
                let value = vec![self.rng.u8(..); 5000];
                table.put(&key, &value).unwrap();
                self.model.insert(key, value);
            }
        }
    }

    fn check_a_range(&mut self, table: &Table) {
        let mut ends = [self.key(), self.key()];
        ends.sort();
        let [low, high] = ends;
        let expected = Vec::from_iter(self.model.range(low.clone()..high.clone()));
        let mut cursor = table.scan(&low[..]..&high[..]).unwrap();
        let record = |index: usize| expected.get(index).map(|it| (&it.0[..], &it.1[..]));
        let turn = self.rng.usize(1..2000);
        for index in 0..=expected.len() {
            assert_eq!(cursor.next().unwrap(), record(index));
            if index == turn && index < expected.len() {
                assert_eq!(cursor.prev().unwrap(), record(index - 1));
                assert_eq!(cursor.next().unwrap(), record(index));
            }
        }
        let range = &low[..]..&high[..];
        assert_eq!(table.count(range.clone()).unwrap(), expected.len() as u64);
        let keys = table.keys(range).unwrap().map(Result::unwrap);
        assert!(keys.eq(expected.iter().map(|it| &it.0[..])));
    }
}

#[test]
fn runs_of_one_shape_read_and_merge_as_the_model_does() {
    for_each_seed(72, |seed| {
        let mut runs = Runs::new(seed);
        let options = small_options(POLICIES[seed as usize % 4]);
        let db = options.open("test.pbt").unwrap();
        let options = (runs.rule).map_or(TableOptions::new(), |it| TableOptions::new().combine(it));
        let table = db.table_with("t", &options).unwrap();
        // Past sixteen, small runs merge with each other.
        for loads in [runs.rng.usize(2..6), runs.rng.usize(1..24)] {
            for _ in 0..loads {
                runs.load(&table);
                if runs.rng.u8(..6) == 0 {
                    runs.disturb(&table);
                }
            }
            (0..3).for_each(|_| runs.check_a_range(&table));
            table.optimize().unwrap();
            assert!(contents(&table).unwrap() == Vec::from_iter(runs.model.clone()));
        }
        db.verify().unwrap();
    });
}
