from itertools import islice

from sandrun.sdk import Module


class LineStats(Module):
    async def run(self, inputs, settings):
        done = self.get_checkpoint("done", 0)
        await self.log(f"Starting at line {done + 1}")
        with open(inputs["file"], errors="replace") as file:
            lines = islice(file, done, None)
            while not self.is_cancelled and (block := list(islice(lines, inputs["lines"]))):
                yield {"first_line": done + 1, "words": sum(len(line.split()) for line in block)}
                done += len(block)
                await self.save_checkpoint(done=done)
        await self.log(f"Read {done} lines")
