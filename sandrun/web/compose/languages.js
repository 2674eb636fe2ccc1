// What the form knows of languages beyond the host's own table.

const KNOWN = {
  python3: ["Python", 'print("Hello from the sandbox")\n'],
  node: ["JavaScript", 'console.log("Hello from the sandbox");\n'],
  bash: ["Bash", 'echo "Hello from the sandbox"\n'],
  sh: ["POSIX shell", 'echo "Hello from the sandbox"\n'],
  ruby: ["Ruby", 'puts "Hello from the sandbox"\n'],
  Rscript: ["R", 'cat("Hello from the sandbox\\n")\n'],
  perl: ["Perl", 'print "Hello from the sandbox\\n";\n'],
  c: ["C", '#include <stdio.h>\n\nint main(void) {\n    puts("Hello from the sandbox");\n}\n'],
  cpp: ["C++", '#include <iostream>\n\nint main() {\n    std::cout << "Hello from the sandbox\\n";\n}\n'],
  rust: ["Rust", 'fn main() {\n    println!("Hello from the sandbox");\n}\n'],
  go: ["Go", 'package main\n\nimport "fmt"\n\nfunc main() {\n    fmt.Println("Hello from the sandbox")\n}\n'],
  java: [
    "Java",
    "public class Main {\n    public static void main(String[] args) {\n" +
      '        System.out.println("Hello from the sandbox");\n    }\n}\n',
  ],
};

export const titleOf = (name) => KNOWN[name]?.[0] ?? name;
export const starterOf = (name) => KNOWN[name]?.[1] ?? "";
export const isStarter = (code) => !code.trim() || Object.values(KNOWN).some(([, s]) => s === code);
