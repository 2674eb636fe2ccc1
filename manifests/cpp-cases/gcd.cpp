#include <iostream>
#include <numeric>

int main()
{
    long long a, b;
    std::cin >> a >> b;
    std::cout << std::gcd(a, b) << '\n';
}
