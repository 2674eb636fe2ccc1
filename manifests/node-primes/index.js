const { writeFileSync } = require("fs");

const limit = Number(process.argv[2]);
const composite = new Uint8Array(limit);
const primes = [];
for (let n = 2; n < limit; n++) {
  if (composite[n]) continue;
  primes.push(n);
  for (let multiple = n * n; multiple < limit; multiple += n) composite[multiple] = 1;
}
writeFileSync("primes.txt", primes.join("\n") + "\n");
console.log(`${primes.length} primes below ${limit}`);
